#pragma once

#include "sluice/conntrack/datagram.hpp"

namespace sluice::conntrack {

/// Rewrites a packet so that its tuple is `to`, and with it what an ICMP error quotes. Right checksums stay
/// right. SCTP keeps its ports, and of a later fragment only the addresses change.
void translate(const Datagram& datagram, const Tuple& to);

}  // namespace sluice::conntrack

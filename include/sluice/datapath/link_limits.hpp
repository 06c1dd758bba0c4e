#pragma once

#include "sluice/datapath/burst.hpp"
#include "sluice/port/links.hpp"

/// What can stop a packet that the rules and routes have forwarded.
namespace sluice::datapath {

/// Whether it is too long for that MTU. A GSO packet goes by its segments.
bool exceeds(std::uint32_t mtu, const ParsedPacket& parsed, const port::Links& links);

/// Fate::forward if it may leave by `out`, whole or in fragments. Else ttl_expired or too_big.
packet::Fate fate_on_link(const ParsedPacket& parsed, packet::InterfaceId out, const port::Links& links);

}  // namespace sluice::datapath

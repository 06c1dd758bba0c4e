#pragma once

#include <optional>

#include "sluice/datapath/fragments/datagram_table.hpp"
#include "sluice/route/path_hash.hpp"

namespace sluice::datapath {

/// Keeps all of a conversation on one of several equal-cost paths. The path depends on the ports, which later
/// fragments lack and ICMP errors only quote, so those get a hint in their key. The verdict then still
/// follows from the key alone, and can be cached.
///
/// Each RX queue has its own, since NICs put all fragments of a datagram in one queue.
class PathHints {
public:
    /// Gives `key` a hint if it needs one. `ip` are the bytes that were parsed.
    void add(packet::FlowKey& key, const packet::ParsedIp& parsed, packet::Bytes ip);

private:
    void add_to_fragment(packet::FlowKey& key, const packet::FragmentPlace& place);

    /// Each datagram's path. It is unset if a later fragment came first, so that all go by their addresses.
    DatagramTable<std::optional<route::PathHash>, 4096> paths_;
};

}  // namespace sluice::datapath

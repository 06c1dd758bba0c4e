#pragma once

#include <bitset>

#include "sluice/conntrack/datagram.hpp"

namespace sluice::datapath {

/// Packets that have no connection are classified together, and their connections opened after that. This
/// finds the first packet that may belong to one of those, and so has to wait for the next round. It may find
/// one that does not.
class RoundLimit {
public:
    void clear() {
        if (!is_empty_) *this = {};
    }

    /// Adds a packet, unless it is like an earlier one or may be its reply. NAT leaves one end of a reply as
    /// it was.
    bool admit(const conntrack::Tuple& tuple) {
        const std::size_t src = place_of(tuple.src_head ^ tuple.src_tail[2], tuple.sport_be);
        const std::size_t dst = place_of(tuple.dst_head ^ tuple.dst_tail[2], tuple.dport_be);
        if (sources_[src] || destinations_[src] || sources_[dst]) return false;
        sources_[src] = destinations_[dst] = true;
        is_empty_ = false;
        return true;
    }

private:
    static constexpr unsigned bits = 12;

    static std::size_t place_of(std::uint32_t address, std::uint16_t port) {
        return (std::uint64_t{address} << 16 | port) * 0x9e3779b97f4a7c15 >> (64 - bits);
    }

    std::bitset<1 << bits> sources_, destinations_;
    bool is_empty_ = true;
};

}  // namespace sluice::datapath

#pragma once

#include <bitset>

#include "sluice/conntrack/datagram.hpp"

namespace sluice::datapath {

/// A Bloom filter of the connections that the packets of one round may open. A later packet of the burst that
/// would belong to one of them cannot be given its state until that connection is open, or is refused.
class OpeningFilter {
public:
    /// `routed` is the packet's key after destination NAT.
    void add(const conntrack::Tuple& tuple, const packet::FlowKey& routed, bool is_syn) {
        const std::size_t place = place_of(tuple);
        tuples_[place] = true;
        if (is_syn) syns_[place] = true;
        // Source NAT does not change the source of a reply.
        responders_[place_of(mix(routed.dst_head, routed.dst_tail,
                                 carries_ports(tuple.protocol) ? routed.dport_be : tuple.dport_be))] = true;
    }

    /// Each of these three may return true by chance.
    [[nodiscard]] bool has(const conntrack::Tuple& tuple) const { return tuples_[place_of(tuple)]; }
    [[nodiscard]] bool has_syn(const conntrack::Tuple& tuple) const { return syns_[place_of(tuple)]; }
    [[nodiscard]] bool is_reply(const conntrack::Tuple& tuple) const {
        return responders_[place_of(mix(tuple.src_head, tuple.src_tail, tuple.sport_be))];
    }

private:
    static constexpr unsigned bits = 12;

    static std::uint64_t mix(std::uint32_t head, const std::array<std::uint32_t, 3>& tail,
                             std::uint16_t port) {
        return (std::uint64_t{head ^ tail[0] ^ tail[2]} << 16 | port) * 0x9e3779b97f4a7c15;
    }
    static std::size_t place_of(std::uint64_t hash) { return hash >> (64 - bits); }
    static std::size_t place_of(const conntrack::Tuple& tuple) {
        return place_of(mix(tuple.src_head, tuple.src_tail, tuple.sport_be) +
                        3 * mix(tuple.dst_head, tuple.dst_tail, tuple.dport_be));
    }

    std::bitset<1 << bits> tuples_, syns_, responders_;
};

}  // namespace sluice::datapath

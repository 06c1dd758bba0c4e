#include "sluice/rules/rule_index.hpp"

#include "sluice/os/memory.hpp"
#include "sluice/route/prefix_table.hpp"
#include "sluice/rules/rule_expansion.hpp"

namespace sluice::rules {
namespace {

using packet::Family;

/// More than a build takes for each box, beside the box.
constexpr std::size_t build_bytes_per_box = 1024;

template <Family Version>
DecisionGraph<Version> graph_of(std::span<const config::Rule* const> rules, eal::Heap heap) {
    std::vector<CacheLine> nodes;
    const auto add = [&](bool has_ports) {
        const std::vector<Box> boxes = expand(rules, {Version, has_ports});
        if (!boxes.empty()) os::require_memory(boxes.size() * build_bytes_per_box, "the rules");
        return build_graph<Version>(boxes, nodes);
    };
    const Roots roots{.with_ports = add(true), .without_ports = add(false)};
    return {nodes, roots, heap};
}

}  // namespace

RuleIndex::RuleIndex(std::span<const config::Rule* const> rules, eal::Heap heap)
    : size_(rules.size()),
      ipv4_(graph_of<Family::ipv4>(rules, heap)),
      ipv6_(graph_of<Family::ipv6>(rules, heap)) {}

void RuleIndex::find(std::span<const packet::Summary> packets, Rank* first, cache::BurstMask mask) const {
#pragma GCC unroll 4
    for (Rank& rank : std::span{first, packets.size()}) rank = size_;
    if (size_ == 0) return;
    const cache::BurstMask ipv6 = mask & route::ipv6_packets(packets);
    if (const cache::BurstMask ipv4 = mask & cache::first_packets(packets.size()) & ~ipv6)
        ipv4_.find(packets.data(), ipv4, first);
    if (ipv6 != 0) ipv6_.find(packets.data(), ipv6, first);
}

}  // namespace sluice::rules

#include "sluice/replay/comparison.hpp"

#include <algorithm>

#include "sluice/packet/rewrite.hpp"
#include "sluice/replay/entries.hpp"
#include "sluice/trace/link_layer.hpp"

namespace sluice::replay {
namespace {

struct Headers {
    Comparison::Flow flow;
    config::Dscp dscp{};
};

Headers headers_of(const trace::Frame& frame) {
    const std::optional<packet::FlowKey> key = flow_of(frame);
    if (!key) return {};
    const bool has_ports = key->has(packet::FlowKey::has_ports);
    return {{{key->src(), has_ports ? key->sport() : std::uint16_t{}},
             {key->dst(), has_ports ? key->dport() : std::uint16_t{}},
             key->protocol,
             has_ports},
            config::Dscp{dscp_of(key->family(), trace::find_ip(frame)->bytes.data())}};
}

std::string_view action_of(packet::Fate fate) {
    return fate == packet::Fate::rejected ? "reject" : is_drop(fate) ? "drop" : name(fate);
}

}  // namespace

void Comparison::add_frame(const trace::Frame& frame) {
    const Headers headers = headers_of(frame);
    pending_.push_back({.change = {headers.flow}, .dscp = headers.dscp, .bytes = frame.wire_length});
}

void Comparison::add_result(Side side, const ReplayedPacket& packet) {
    Pending& entry = pending_[packet.mark.number - compared_];
    const datapath::Outcome& outcome = packet.outcome;
    const config::Config& config = *configs_[side];
    const bool has_rule = outcome.rule != classify::RuleId::none;
    entry.causes[side] = {has_rule ? &(*config.rules)[static_cast<std::size_t>(outcome.rule) - 1] : nullptr,
                          outcome.fate};
    Treatment& treatment = entry.change.treatments[side];
    treatment.action = action_of(outcome.fate);
    if (!packet.frames.empty()) {
        const rte_mbuf* sent = packet.frames.front();
        const Headers headers = headers_of({.bytes = {eal::data_of(sent), sent->data_len},
                                            .wire_length = sent->pkt_len + packet.mark.missing});
        treatment.out = config.interface(outcome.out).name;
        if (headers.dscp != entry.dscp) treatment.mark = headers.dscp;
        if (headers.flow != entry.change.flow) treatment.translated = headers.flow;
    }
    ++entry.results;
    for (; !pending_.empty() && pending_.front().results == 2; pending_.pop_front(), ++compared_) {
        const Pending& done = pending_.front();
        if (done.change.treatments[old_side] == done.change.treatments[new_side]) continue;
        changes_[done.causes][done.change] += {1, done.bytes};
        ++changed_packets_;
    }
}

std::size_t Comparison::changed_flows() const {
    std::vector<const Flow*> flows;
    for (const auto& [causes, changes] : changes_)
        for (const auto& [change, traffic] : changes) flows.push_back(&change.flow);
    const auto itself = [](const Flow* flow) -> const Flow& { return *flow; };
    std::ranges::sort(flows, {}, itself);
    return flows.size() - std::ranges::unique(flows, {}, itself).size();
}

std::vector<Comparison::Group> Comparison::groups() const {
    std::vector<Group> sorted;
    sorted.reserve(changes_.size());
    for (const auto& [causes, changes] : changes_) {
        Group& group = sorted.emplace_back(Group{causes});
        for (const auto& each : changes) {
            group.traffic += each.second;
            group.changes.push_back(&each);
        }
        std::ranges::stable_sort(group.changes, std::greater{},
                                 [](const auto* each) { return each->second.packets; });
    }
    std::ranges::stable_sort(sorted, std::greater{},
                             [](const Group& group) { return group.traffic.packets; });
    return sorted;
}

}  // namespace sluice::replay

#include "sluice/route/next_hop_groups.hpp"

#include <algorithm>
#include <map>
#include <tuple>

#include "sluice/route/path_hash.hpp"

namespace sluice::route {
namespace {

/// The hop's seed for rendezvous hashing. It does not depend on the hop's place in a list, so adding a path
/// moves no flow between the other paths.
std::uint64_t salt_of(const NextHop& hop) {
    constexpr std::uint64_t seed = 0xae31'f13c'62d8'495a;
    const packet::IpAddress address = hop.gateway.value_or(packet::IpAddress{});
    return packet::keyed_hash(packet::FlowKey::of(address, address, {}, 0, 0, hop.interface), seed);
}

std::uint64_t score(PathHash flow, std::uint64_t salt) {
    const std::uint64_t mixed = (static_cast<std::uint64_t>(flow) ^ salt) * 0x9e3779b97f4a7c15;
    return (mixed ^ (mixed >> 32)) * 0xd6e8feb86659fd93;
}

void for_each_hop(const BackedTarget& backed, auto visit) {
    const config::RouteTarget& target = backed.target;
    for (const config::OnLink& gateway : target.via)
        visit(NextHop{gateway.interface, gateway.address, backed.mtu});
    if (target.via.empty() && target.link) visit(NextHop{*target.link, std::nullopt, backed.mtu});
}

}  // namespace

NextHopGroups::NextHopGroups(std::span<const BackedTarget> targets, std::span<const NextHop> earlier)
    : hops_(earlier.begin(), earlier.end()) {
    std::map<NextHop, std::optional<HopId>> ids;
    for (const BackedTarget& each : targets) for_each_hop(each, [&](const NextHop& hop) { ids[hop]; });
    std::vector<HopId> unused;
    for (std::size_t id = 0; id < hops_.size(); ++id) {
        if (const auto found = ids.find(hops_[id]); found != ids.end()) {
            found->second = static_cast<HopId>(id);
        } else {
            unused.push_back(static_cast<HopId>(id));
        }
    }
    const auto add_member = [&](const NextHop& hop) {
        std::optional<HopId>& id = ids[hop];
        if (!id && unused.empty()) {
            if (hops_.size() == max_next_hops) return;
            id = static_cast<HopId>(hops_.size());
            hops_.push_back(hop);
        } else if (!id) {
            id = unused.back();
            unused.pop_back();
            hops_[static_cast<std::size_t>(*id)] = hop;
        }
        members_.push_back({salt_of(hop), *id});
        ++groups_.back().count;
    };
    for (const BackedTarget& each : targets) {
        groups_.push_back({static_cast<std::uint32_t>(members_.size()), 0, each.backup, each.rejection});
        for_each_hop(each, add_member);
        multipath_ |= groups_.back().count > 1;
    }
    hops_left_out_ = std::max(ids.size(), max_next_hops) - max_next_hops;
    set_outages({});
}

void NextHopGroups::set_outages(const Outages& outages) {
    health_.clear();
    for (const NextHop& hop : hops_) health_.push_back(outages.health_of(hop.interface, hop.gateway));
    for (const Group& group : groups_) {
        std::ranges::sort(std::span{members_}.subspan(group.first, group.count), {},
                          [this](const Member& member) { return health(member.hop); });
    }
    live_ = paths_up_to(Health::silent);
    if (outages.silent.empty()) return;
    const std::vector<LivePaths> answering = paths_up_to(Health::up);
    for (std::size_t target = 0; target < live_.size(); ++target)
        if (answering[target].fate == packet::Fate::forward) live_[target] = answering[target];
}

std::vector<NextHopGroups::LivePaths> NextHopGroups::paths_up_to(Health worst) const {
    std::vector<LivePaths> paths;
    std::vector<bool> uses_backup;
    for (const Group& group : groups_) {
        using enum packet::Fate;
        const std::uint32_t count = std::ranges::count_if(
            members_of(group), [&](const Member& member) { return health(member.hop) <= worst; });
        const packet::Fate fate = count > 0         ? forward
                                  : group.count > 0 ? link_down
                                  : group.rejection ? no_route
                                                    : blackhole;
        paths.push_back({group.first, count, count > 0 ? members_[group.first].hop : HopId{}, fate,
                         group.rejection.value_or(packet::Rejection::net_unreachable)});
        uses_backup.push_back(group.backup && fate != forward && fate != blackhole);
    }
    for (std::size_t target = 0; target < groups_.size(); ++target) {
        std::size_t last = target;
        while (uses_backup[last]) last = *groups_[last].backup;
        paths[target] = paths[last];
        uses_backup[target] = false;
    }
    return paths;
}

std::optional<HopId> NextHopGroups::select_on(packet::InterfaceId out, std::span<const std::uint32_t> targets,
                                              const packet::FlowKey& key) const {
    const PathHash flow = path_hash(key);
    std::optional<HopId> best;
    std::tuple<Health, unsigned, std::uint64_t> best_rank;
    unsigned preference = 0;
    for (const std::uint32_t target : targets) {
        for (std::optional at{target}; at; at = groups_[*at].backup, ++preference) {
            for (const Member& member : members_of(groups_[*at])) {
                const std::tuple rank{health(member.hop), preference, ~score(flow, member.salt)};
                if (next_hop(member.hop).interface != out || (best && best_rank <= rank)) continue;
                best = member.hop;
                best_rank = rank;
            }
        }
    }
    return best;
}

std::set<config::OnLink> NextHopGroups::gateways() const {
    std::set<config::OnLink> found;
    for (const Member& member : members_) {
        const NextHop& hop = hops_[static_cast<std::size_t>(member.hop)];
        if (hop.gateway) found.insert({hop.interface, *hop.gateway});
    }
    return found;
}

HopId NextHopGroups::best_member(const LivePaths& paths, const packet::FlowKey& key) const {
    const PathHash flow = path_hash(key);
    std::uint64_t highest = 0;
    HopId best = paths.hop;
    for (const Member& member : std::span(members_).subspan(paths.first, paths.count)) {
        const std::uint64_t points = score(flow, member.salt);
        best = points > highest ? member.hop : best;
        highest = std::max(highest, points);
    }
    return best;
}

}  // namespace sluice::route

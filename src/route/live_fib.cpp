#include "sluice/route/live_fib.hpp"

#include <algorithm>

namespace sluice::route {
namespace {

/// Each takes a kilobyte once it is used. The Internet's IPv6 table needs a tenth of this.
constexpr std::size_t most_trie_groups = 1 << 21;

/// Visits the entries within `prefix` that no longer prefix covers. `next` is its upper bound.
template <class Prefixes>
void for_each_child(Prefixes& prefixes, typename Prefixes::iterator next, const BitPrefix& prefix,
                    auto visit) {
    while (next != prefixes.end() && prefix.covers(next->first)) {
        auto& child = *next++;
        visit(child);
        if (next != prefixes.end() && child.first.covers(next->first))
            next = prefixes.upper_bound({child.first.last(), UINT8_MAX});
    }
}

/// Visits the address ranges of `prefix` that no longer prefix covers. `next` is its upper bound.
template <class Prefixes>
void for_each_gap(Prefixes& prefixes, typename Prefixes::iterator next, const BitPrefix& prefix, auto visit) {
    AddressBits from = prefix.first;
    bool reaches_end = false;
    for_each_child(prefixes, next, prefix, [&](const auto& child) {
        if (from != child.first.first) visit(BitRange{from, child.first.first - 1});
        from = child.first.last() + 1;
        reaches_end = child.first.last() == prefix.last();
    });
    if (!reaches_end) visit(BitRange{from, prefix.last()});
}

std::optional<Health> best_health(const config::RouteTarget& target, const Outages& outages) {
    if (target.blackhole()) return std::nullopt;
    if (target.via.empty()) return outages.health_of(*target.link, std::nullopt);
    Health best = Health::link_down;
    for (const config::OnLink& via : target.via)
        best = std::min(best, outages.health_of(via.interface, via.address));
    return best;
}

bool leaves_by_any(const config::RouteTarget& target, std::span<const packet::InterfaceId> links) {
    return std::ranges::any_of(links, [&](packet::InterfaceId link) {
        return target.link == link || std::ranges::count(target.via, link, &config::OnLink::interface) != 0;
    });
}

}  // namespace

LiveFib::LiveFib(const config::Config& config, const LiveFib* previous)
    : routes_(config.routes), compares_metrics_(config.compares_metrics()) {
    for (std::size_t id = 0; id < config.interfaces.size(); ++id)
        if (config.interfaces[id].is_tunnel()) tunnels_.push_back(static_cast<packet::InterfaceId>(id));
    const auto fixed = fixed_prefixes(config, fixed_targets_);
    for (std::size_t at = 0; at < tables_.size(); ++at) {
        auto& [reserved, prefixes, trie] = tables_.at(at);
        reserved = reserved_prefixes(static_cast<packet::Family>(at), config);
        if (previous != nullptr) {
            for (const auto& [prefix, node] : previous->tables_.at(at).prefixes)
                if (node.sources.learnt)
                    prefixes.emplace_hint(prefixes.end(), prefix, Node{{.learnt = node.sources.learnt}});
        }
        for (const auto& [prefix, code] : fixed.at(at)) prefixes[prefix].sources.fixed = code;
        trie = std::make_shared<Trie<std::uint32_t>>(static_cast<packet::Family>(at), most_trie_groups);
        for (auto entry = prefixes.begin(); entry != prefixes.end(); ++entry) {
            auto& [prefix, node] = *entry;
            node.parent = parent_of(prefixes, entry, prefix);
            if (node.sources.fixed && node.sources.learnt) {
                const packet::IpAddress first =
                    packet::address_of(static_cast<packet::Family>(at), prefix.first);
                contested_[{first, prefix.length}] = *node.sources.learnt;
            }
            if (prefix.length == 0) {
                trie->set_default(*code_of(node.sources));
            } else {
                trie->assign(prefix.range(), code_of(node.sources));
            }
        }
    }
}

std::shared_ptr<const Fib> LiveFib::view(std::span<const BackedTarget> learnt, Fib::Addresses addresses,
                                         std::vector<packet::IpAddress> deprecated) const {
    std::vector<BackedTarget> targets = fixed_targets_;
    for (const BackedTarget& target : learnt) {
        if (std::optional<std::uint32_t>& backup = targets.emplace_back(target).backup)
            *backup += fixed_targets_.size();
    }
    return std::make_shared<Fib>(tables_[0].trie, tables_[1].trie, std::move(targets), alternatives(learnt),
                                 std::move(addresses), std::move(deprecated));
}

// For a code that stands for no target, the subtraction wraps around.
Fib::Alternatives LiveFib::alternatives(std::span<const BackedTarget> learnt) const {
    Fib::Alternatives found;
    const auto targets_of = [&](const Sources& sources) {
        std::vector<std::uint32_t> targets;
        if (sources.fixed && *sources.fixed >= Fib::first_target)
            targets.push_back(*sources.fixed - Fib::first_target);
        if (sources.learnt && *sources.learnt - Fib::first_target < learnt.size())
            targets.push_back(*sources.learnt - Fib::first_target + fixed_targets_.size());
        return targets;
    };
    for (std::size_t family = 0; family < tables_.size(); ++family) {
        const auto& [widest, node] = *tables_.at(family).prefixes.begin();
        if (widest.length != 0) continue;
        std::vector<std::uint32_t>& defaults = found.defaults.at(family) = targets_of(node.sources);
        for (std::size_t at = node.sources.learnt.value_or(Fib::no_route) - Fib::first_target;
             at < learnt.size();) {
            const BackedTarget& each = learnt[at];
            if (each.barred_backup) defaults.push_back(*each.barred_backup + fixed_targets_.size());
            at = each.backup.value_or(each.barred_backup.value_or(learnt.size()));
        }
    }
    if (!compares_metrics_) return found;
    for (const auto& [prefix, code] : contested_) {
        const Table& table = tables_.at(static_cast<std::size_t>(prefix.address.family));
        const std::vector<std::uint32_t> both =
            targets_of({table.prefixes.at(BitPrefix::of(prefix)).sources.fixed, code});
        if (both.size() == 2) found.rivals.emplace(both[0], both[1]);
    }
    return found;
}

void LiveFib::set(const LearntRoute& route, Changes& changes) {
    const packet::Family family = route.prefix.address.family;
    Table& table = tables_.at(static_cast<std::size_t>(family));
    const BitPrefix prefix = BitPrefix::of(route.prefix);
    if (std::ranges::any_of(table.reserved,
                            [&](const PrefixValue& each) { return each.prefix.covers(prefix); }))
        return;

    Prefixes& prefixes = table.prefixes;
    const auto at = prefixes.lower_bound(prefix);
    const bool exists = at != prefixes.end() && at->first == prefix;
    const auto next = exists ? std::next(at) : at;
    const Node before = exists ? at->second : Node{.parent = parent_of(prefixes, at, prefix)};
    Node after{{before.sources.fixed, route.code}, before.parent};
    alternatives_changed_ |= before.sources.learnt != route.code &&
                             (prefix.length == 0 || (compares_metrics_ && after.sources.fixed));
    if (after.sources.fixed && route.code) {
        contested_[route.prefix] = *route.code;
        after.sources.learnt_is_lower = is_lower(*route.code, *after.sources.fixed);
        if (after.sources.learnt_is_lower && !before.sources.learnt_is_lower && !compares_metrics_)
            hidden_.push_back(route.prefix);
    } else if (after.sources.fixed) {
        contested_.erase(route.prefix);
    }
    const Code was = code_in_force(before), is = code_in_force(after);
    if (was != is && prefix.length == 0) {
        changes.add(family, prefix.range());
        table.trie->set_default(is.value_or(Fib::no_route));
    } else if (was != is) {
        for_each_gap(prefixes, next, prefix, [&](BitRange gap) {
            changes.add(family, gap);
            table.trie->assign(gap, is);
        });
    }

    const bool stays = code_of(after.sources).has_value();
    const Entry* around = stays ? &*prefixes.insert_or_assign(at, prefix, after) : after.parent;
    if (stays != exists && prefix.length != 0)
        for_each_child(prefixes, next, prefix, [around](Entry& child) { child.second.parent = around; });
    if (exists && !stays) prefixes.erase(at);
}

// The routes that stay come first and the longest of them first, so a shorter one is hidden wherever it is
// not the final route. The withdrawals follow and the shortest of them first, so a withdrawal never uncovers
// a route that is about to go.
void LiveFib::set_all(std::vector<LearntRoute> routes, Changes& changes) {
    std::ranges::stable_sort(routes, {}, [](const LearntRoute& route) {
        return route.code ? -1 - route.prefix.length : +route.prefix.length;
    });
    for (const LearntRoute& route : routes) set(route, changes);
}

// It passes over the same routes as NextHopGroups does.
std::vector<LiveFib::Standing> LiveFib::standings_of(std::span<const BackedTarget> targets,
                                                     const Outages& outages,
                                                     std::span<const packet::InterfaceId> tunnels) {
    const auto first_up_to = [&](const BackedTarget* each, Health worst) {
        for (;; each = &targets[*each->backup]) {
            const std::optional<Health> health = best_health(each->target, outages);
            // A route through a failed tunnel still wins, as a backup route would send packets unencrypted.
            if (health != Health::up && leaves_by_any(each->target, tunnels)) return Standing{each->metric};
            if (health ? *health <= worst : !each->rejection || !each->backup)
                return Standing{each->metric, health};
            if (!each->backup) return Standing{UINT64_MAX, Health::link_down};
        }
    };
    std::vector<Standing> standings;
    for (const BackedTarget& target : targets) {
        const Standing answering = first_up_to(&target, Health::up);
        standings.push_back(answering.health == Health::up ? answering
                                                           : first_up_to(&target, Health::silent));
    }
    return standings;
}

void LiveFib::compare_metrics(std::span<const BackedTarget> learnt, const Outages& outages,
                              Changes& changes) {
    const Outages heeded = compares_metrics_ ? outages : Outages{};
    fixed_standings_ = standings_of(fixed_targets_, heeded);
    learnt_standings_ = standings_of(learnt, heeded, tunnels_);
    for (const auto& [prefix, code] : contested_) set({prefix, code}, changes);
}

bool LiveFib::is_lower(std::uint32_t learnt, std::uint32_t fixed) const {
    // For a code that stands for no target, the subtraction wraps around.
    const std::size_t of_linux = learnt - Fib::first_target, of_config = fixed - Fib::first_target;
    if (of_linux >= learnt_standings_.size() || of_config >= fixed_standings_.size()) return false;
    const Standing &theirs = learnt_standings_[of_linux], &ours = fixed_standings_[of_config];
    if (theirs.health && ours.health && theirs.health != ours.health) return theirs.health < ours.health;
    return theirs.metric < ours.metric;
}

void LiveFib::reclaim() {
    for (const Table& table : tables_) table.trie->reclaim();
}

LiveFib::Code LiveFib::code_of(const Sources& sources) const {
    if (sources.learnt == Fib::own) return Fib::own;
    const bool learnt_wins = !sources.fixed || (compares_metrics_ && sources.learnt_is_lower);
    return sources.learnt && learnt_wins ? Code{*sources.learnt + fixed_targets_.size()} : sources.fixed;
}

LiveFib::Code LiveFib::code_in_force(const Node& node) const {
    const Code own = code_of(node.sources);
    return own || node.parent == nullptr ? own : code_of(node.parent->second.sources);
}

// In sorted order, the entry before `prefix` is either its parent or a descendant of its parent.
const LiveFib::Entry* LiveFib::parent_of(const Prefixes& prefixes, Prefixes::const_iterator next,
                                         const BitPrefix& prefix) {
    const Entry* earlier = next == prefixes.begin() ? nullptr : &*std::prev(next);
    while (earlier != nullptr && !earlier->first.covers(prefix)) earlier = earlier->second.parent;
    return earlier != nullptr && earlier->first.length != 0 ? earlier : nullptr;
}

}  // namespace sluice::route

#include "sluice/kernel/route_mirror.hpp"

#include <algorithm>
#include <functional>
#include <utility>

namespace sluice::kernel {
namespace {

using Type = Forwarding::Type;

bool lead_alike(const Path& a, const Path& b) {
    return a.device == b.device && a.gateway == b.gateway;
}

/// Whether they are one route of Linux's, perhaps at different times. Linux merges IPv6 routes of one metric
/// into a multipath route, announces that whole when a path joins, and never has one path in two of them.
/// Routes from router advertisements are not merged.
bool are_one_route(const Forwarding& a, const Forwarding& b) {
    if (a.type != b.type || a.nexthop != b.nexthop || a.identity != b.identity) return false;
    return a.paths.empty() || std::ranges::find_first_of(a.paths, b.paths, lead_alike) != a.paths.end();
}

/// The first of some stored routes that is `route`.
auto find_in(const auto& stored, const Route& route) {
    return std::ranges::find_if(
        stored, [&](auto at) { return are_one_route(at->second.forwarding->first, route.forwarding); });
}

/// The ICMP error of Linux's for a route that has no path.
packet::Rejection rejection_of(const Forwarding& forwarding) {
    using enum packet::Rejection;
    if (forwarding.type == Type::prohibit) return admin_prohibited;
    return forwarding.type == Type::unreachable && forwarding.family == packet::Family::ipv4
               ? host_unreachable
               : net_unreachable;
}

}  // namespace

bool RouteMirror::apply(const Route& route, bool is_removal) {
    if (route.forwarding.protocol == Protocol::sluice) {
        const Key key{route.prefix, route.forwarding.metric};
        is_removal ? void(installed_.erase(key)) : void(installed_[key] = dump_of(route.forwarding.family));
        return true;
    }
    if (is_removal) return remove(route);
    // For 10 ms around its expiry a route reads like one that never expires, so one dump proves nothing.
    if (route.is_volatile) volatile_for_ = 2;
    return in_dump_ ? (add_from_dump(route), true) : add(route);
}

std::vector<RouteMirror::Routes::iterator> RouteMirror::rivals_of(const Route& route) {
    std::vector<Routes::iterator> rivals;
    for (auto [at, end] = routes_.equal_range({route.prefix, route.forwarding.metric}); at != end; ++at)
        if ((at->second.forwarding->first.type == Type::local) == (route.forwarding.type == Type::local))
            rivals.push_back(at);
    return rivals;
}

bool RouteMirror::add(const Route& route) {
    using enum Route::Place;
    const std::vector<Routes::iterator> rivals = rivals_of(route);
    std::vector<Routes::iterator> replaced;
    std::ranges::copy_if(rivals, std::back_inserter(replaced), [&](auto at) {
        return route.place == alone || are_one_route(at->second.forwarding->first, route.forwarding);
    });
    if (route.place == instead_of_first && replaced.empty() && !rivals.empty()) replaced = {rivals[0]};

    if (replaced.size() == 1 && replaced[0]->second.forwarding->first == route.forwarding) {
        replaced[0]->second.dump = dump_of(route.forwarding.family);
    } else {
        insert(!replaced.empty() ? replaced[0]
               : route.place == first && !rivals.empty()
                   ? rivals[0]
                   : routes_.upper_bound({route.prefix, route.forwarding.metric}),
               route.prefix, route.forwarding);
        for (const auto at : replaced) erase(at);
    }
    // The announcement does not say which of several routes was replaced.
    return route.place != instead_of_first || (rivals.size() <= 1 && !may_hide_routes_);
}

// The routes that this dump has had come first, in its order. The others stay behind them until the sweep.
void RouteMirror::add_from_dump(const Route& route) {
    const std::uint32_t dump = dump_of(route.forwarding.family);
    const Key key{route.prefix, route.forwarding.metric};
    const std::pair group{key, route.forwarding.type == Type::local};
    std::vector<Routes::iterator> unseen = rivals_of(route);
    // Rivals come in a row. If they come again later, the dump is repeating itself.
    if (std::exchange(last_dumped_, group) != group)
        for (const auto at : unseen) at->second.dump = dump - 1;
    std::erase_if(unseen, [&](auto at) { return at->second.dump == dump; });

    if (!unseen.empty() && unseen[0]->second.forwarding->first == route.forwarding) {
        unseen[0]->second.dump = dump;
        return;
    }
    insert(unseen.empty() ? routes_.upper_bound(key) : unseen[0], route.prefix, route.forwarding);
    if (const auto old = find_in(unseen, route); old != unseen.end()) erase(*old);
}

bool RouteMirror::remove(const Route& route) {
    const std::vector<Routes::iterator> rivals = rivals_of(route);
    const auto found = find_in(rivals, route);
    if (found == rivals.end()) return true;
    Forwarding left = (*found)->second.forwarding->first;
    const bool was_multipath = left.paths.size() > 1;
    std::erase_if(left.paths, [&](const Path& path) {
        return std::ranges::any_of(route.forwarding.paths, std::bind_front(lead_alike, path));
    });
    if (!left.paths.empty()) insert(*found, route.prefix, left);
    erase(*found);
    // Each IPv6 path has a place of its own among the rivals, which no message shows.
    return !was_multipath || route.forwarding.family == packet::Family::ipv4 ||
           (rivals.size() == 1 && !may_hide_routes_);
}

void RouteMirror::insert(Routes::iterator before, const packet::Prefix& prefix,
                         const Forwarding& forwarding) {
    changed_.push_back({prefix});
    const auto [uses, is_new] = uses_.try_emplace(forwarding, 0);
    routes_.emplace_hint(before, Key{prefix, forwarding.metric}, Stored{uses, dump_of(forwarding.family)});
    may_have_altered_ |= uses->second++ == 0 && !is_new;
    main_routes_ += forwarding.type != Type::local;
}

RouteMirror::Routes::iterator RouteMirror::erase(Routes::iterator route) {
    const packet::Prefix prefix = route->first.first;
    if (changed_.empty() || changed_.back().prefix != prefix) changed_.push_back({prefix});
    may_have_unused_ |= --route->second.forwarding->second == 0;
    main_routes_ -= route->second.forwarding->first.type != Type::local;
    const auto next = routes_.erase(route);
    changed_.back().is_withdrawal = ranked(prefix).empty();
    return next;
}

bool RouteMirror::apply(const Nexthop& nexthop, bool is_removal) {
    may_have_altered_ = true;
    if (!is_removal) return nexthops_[nexthop.id] = nexthop, true;
    nexthops_.erase(nexthop.id);
    return std::ranges::none_of(
        uses_, [&](const auto& each) { return each.first.nexthop == nexthop.id && each.second != 0; });
}

void RouteMirror::set_devices(Devices devices) {
    may_have_altered_ |= devices != devices_;
    devices_ = std::move(devices);
}

void RouteMirror::clear_nexthops() {
    nexthops_.clear();
    may_have_altered_ = true;
}

void RouteMirror::begin_dump(packet::Family family) {
    ++dumps_.at(static_cast<std::size_t>(family));
    in_dump_ = true;
    last_dumped_.reset();
    if (family == packet::Family::ipv6 && volatile_for_ != 0) --volatile_for_;
}

void RouteMirror::sweep(packet::Family family) {
    const std::uint32_t dump = dump_of(family);
    for (auto at = routes_.lower_bound({{{family}}, 0});
         at != routes_.end() && at->first.first.address.family == family;) {
        if (at->second.dump == dump) {
            ++at;
            continue;
        }
        const auto first = routes_.lower_bound(at->first);
        may_hide_routes_ |= family == packet::Family::ipv6 && first->second.dump == dump &&
                            first->second.forwarding->first.paths.size() > 1;
        at = erase(at);
    }
    std::erase_if(installed_, [&](const auto& each) {
        return each.first.first.address.family == family && each.second != dump;
    });
}

bool RouteMirror::has_dead_paths() const {
    return std::ranges::any_of(uses_, [](const Uses::value_type& each) {
        return each.second != 0 && std::ranges::any_of(each.first.paths, &Path::is_dead);
    });
}

RouteMirror::Batch RouteMirror::begin_batch(std::size_t most) {
    if (may_have_altered_) {
        for (const auto& [target, number] : numbers_) {
            if (target.forwarding->second == 0) continue;
            const route::BackedTarget now = resolve(target);
            has_altered_ |= std::exchange(resolved_[number], now) != now;
        }
        may_have_altered_ = false;
    }
    Batch batch;
    batch.taken = std::min(most, changed_.size());
    batch.routes.reserve(batch.taken);
    for (const auto& [prefix, is_withdrawal] : changed_ | std::views::take(most)) {
        // A withdrawal must not overtake the changes before it, since one of them may be its replacement.
        const std::optional<std::uint32_t> code = code_of(prefix);
        if (code || is_withdrawal) batch.routes.push_back({prefix, code});
    }
    batch.has_other_targets = has_other_;
    batch.has_altered_targets = has_altered_;
    return batch;
}

void RouteMirror::finish_batch(const Batch& batch) {
    changed_.erase(changed_.begin(), changed_.begin() + batch.taken);
    has_other_ = has_altered_ = false;
    if (changed_.empty() && std::exchange(may_have_unused_, false)) free_unused_targets();
}

std::vector<const RouteMirror::Uses::value_type*> RouteMirror::ranked(const packet::Prefix& prefix) const {
    const auto rank = [](const Uses::value_type* each) {
        return std::pair{each->first.metric, each->first.preference};
    };
    std::vector<const Uses::value_type*> alive;
    for (auto at = routes_.lower_bound({prefix, 0}); at != routes_.end() && at->first.first == prefix; ++at) {
        const Uses::value_type* each = &*at->second.forwarding;
        if (each->first.type == Type::local || each->first.is_alive())
            alive.insert(std::ranges::upper_bound(alive, rank(each), {}, rank), each);
    }
    return alive;
}

std::optional<std::uint32_t> RouteMirror::code_of(const packet::Prefix& prefix) {
    const std::vector<const Uses::value_type*> alive = ranked(prefix);
    if (std::ranges::any_of(alive, [](const auto* each) { return each->first.type == Type::local; }))
        return route::Fib::own;
    std::optional<std::uint32_t> number;
    for (const auto* each : alive | std::views::reverse)
        number = number_of({each, each->first.type == Type::unicast ? number : std::nullopt});
    return number ? std::optional{route::Fib::first_target + *number} : std::nullopt;
}

std::uint32_t RouteMirror::number_of(const Target& target) {
    if (const auto found = numbers_.find(target); found != numbers_.end()) return found->second;
    if (free_numbers_.empty()) {
        resolved_.emplace_back();
        free_numbers_.push_back(resolved_.size() - 1);
    }
    const std::uint32_t number = free_numbers_.back();
    resolved_[number] = resolve(target);
    numbers_.emplace(target, number);
    free_numbers_.pop_back();
    has_other_ = true;
    return number;
}

void RouteMirror::free_unused_targets() {
    free_numbers_.reserve(resolved_.size());
    std::vector<bool> is_freed(resolved_.size());
    const auto free_if_unused = [&](const auto& entry) {
        const auto& [target, number] = entry;
        if (target.forwarding->second != 0 && !(target.backup && is_freed[*target.backup])) return false;
        resolved_[number] = {};
        free_numbers_.push_back(number);
        is_freed[number] = has_other_ = true;
        return true;
    };
    while (std::erase_if(numbers_, free_if_unused) != 0) {
    }
    std::erase_if(uses_, [](const auto& each) { return each.second == 0; });
}

std::optional<std::vector<Path>> RouteMirror::paths_of(const Forwarding& forwarding) const {
    if (forwarding.type == Type::blackhole) return std::nullopt;
    if (!forwarding.nexthop) return forwarding.paths;
    std::vector<Path> paths;
    const auto object = nexthops_.find(*forwarding.nexthop);
    if (object == nexthops_.end()) return paths;
    for (const NexthopId id :
         object->second.members.empty() ? std::vector{object->first} : object->second.members) {
        const auto member = nexthops_.find(id);
        if (member == nexthops_.end()) continue;
        if (!member->second.path) return std::nullopt;
        paths.push_back(*member->second.path);
    }
    return paths;
}

route::BackedTarget RouteMirror::resolve(const Target& target) const {
    const Forwarding& forwarding = target.forwarding->first;
    const std::optional<std::vector<Path>> paths = paths_of(forwarding);
    route::BackedTarget resolved{.backup = target.backup, .mtu = forwarding.mtu, .metric = forwarding.metric};
    if (!paths) return resolved;
    resolved.rejection = rejection_of(forwarding);
    bool is_tunnelled = false;
    for (const Path& path : *paths) {
        const auto device = devices_.find(path.device);
        if (path.is_dead || device == devices_.end() || !device->second.enabled) continue;
        const bool is_foreign = !device->second.interface || path.encapsulates;
        is_tunnelled |= is_foreign || device->second.is_tunnel;
        if (is_foreign) continue;
        if (path.gateway) {
            resolved.target.via.push_back({*device->second.interface, *path.gateway});
        } else {
            resolved.target.link = device->second.interface;
        }
    }
    // What Linux would send into a tunnel must not leave in the clear by the next best route.
    if (is_tunnelled) resolved.barred_backup = std::exchange(resolved.backup, std::nullopt);
    return resolved;
}

route::LearntRoutes RouteMirror::learnt() const {
    return [this](const packet::Prefix& prefix) -> std::optional<route::RouteOrigin> {
        for (const auto* each : ranked(prefix))
            if (each->first.type != Type::local)
                return {{prefix, {"Linux"}, {}, resolve({each}).target, each->first.metric}};
        return std::nullopt;
    };
}

}  // namespace sluice::kernel

#include "sluice/kernel/route_mirror.hpp"

#include <algorithm>
#include <ranges>
#include <utility>

namespace sluice::kernel {
namespace {

using Type = Forwarding::Type;

/// Linux merges such IPv6 routes of one metric into one with several paths, and reports that whole.
bool merges(const packet::Prefix& prefix, const Forwarding& forwarding) {
    return prefix.address.family == packet::Family::ipv6 && !forwarding.paths.empty() &&
           forwarding.paths[0].gateway;
}

std::string name_of(Protocol protocol) {
    static const std::map<unsigned, std::string> names{
        {2, "kernel"}, {3, "boot"},   {4, "static"},      {9, "ra"},     {11, "zebra"},
        {12, "bird"},  {16, "dhcp"},  {18, "keepalived"}, {42, "babel"}, {186, "bgp"},
        {187, "isis"}, {188, "ospf"}, {189, "rip"},       {192, "eigrp"}};
    const auto found = names.find(static_cast<unsigned>(protocol));
    return found != names.end() ? found->second : std::to_string(static_cast<unsigned>(protocol));
}

}  // namespace

bool RouteMirror::apply(const Route& route, bool is_removal) {
    const Key key{route.prefix, route.metric};
    if (route.forwarding.protocol == Protocol::sluice) {
        is_removal ? void(installed_.erase(key)) : void(installed_.insert(key));
        return true;
    }
    const auto [first, end] = routes_.equal_range(key);
    if (!is_removal) return add(route, first, end);
    remove(route, first, end);
    return true;
}

bool RouteMirror::add(const Route& route, Routes::iterator first, Routes::iterator end) {
    const Key key{route.prefix, route.metric};
    const auto is_own = [](const Forwarding& each) { return each.type == Type::local; };
    const bool clears = in_dump_ || route.place == Route::Place::alone;
    std::vector<Routes::iterator> rivals;  // Those of the same table.
    for (auto at = first; at != end; ++at)
        if (is_own(at->second.forwarding->first) == is_own(route.forwarding) &&
            (!in_dump_ || at->second.dump != dump_))
            rivals.push_back(at);
    const auto same = std::ranges::find_if(
        rivals, [&](auto at) { return at->second.forwarding->first == route.forwarding; });
    if (same != rivals.end() && (rivals.size() == 1 || !clears) && (!in_dump_ || *same == first)) {
        (*same)->second.dump = dump_;
        return route.place != Route::Place::instead_of_first || rivals.size() == 1;
    }

    const auto merged = std::ranges::find_if(rivals, [&](auto at) {
        return merges(route.prefix, route.forwarding) && merges(route.prefix, at->second.forwarding->first);
    });
    if (clears) {
        insert(end, key, route.forwarding);
        for (const auto at : rivals) erase(at);
    } else if (merged != rivals.end() || (route.place == Route::Place::instead_of_first && !rivals.empty())) {
        const auto replaced = merged != rivals.end() ? *merged : rivals[0];
        insert(replaced, key, route.forwarding);
        erase(replaced);
        return rivals.size() == 1;
    } else {
        insert(route.place == Route::Place::first ? first : end, key, route.forwarding);
    }
    return true;
}

void RouteMirror::remove(const Route& route, Routes::iterator first, Routes::iterator end) {
    for (auto at = first; at != end; ++at) {
        Forwarding left = at->second.forwarding->first;
        if (merges(route.prefix, route.forwarding) && merges(route.prefix, left)) {
            std::erase_if(left.paths, [&](const Path& path) {
                return std::ranges::binary_search(route.forwarding.paths, path);
            });
            if (!left.paths.empty()) insert(at, at->first, left);
        } else if (left != route.forwarding) {
            continue;
        }
        erase(at);
        return;
    }
}

void RouteMirror::insert(Routes::iterator before, const Key& key, const Forwarding& forwarding) {
    changed_.push_back({key.first});
    const auto [uses, is_new] = uses_.try_emplace(forwarding, 0);
    routes_.emplace_hint(before, key, Stored{uses, dump_});
    may_have_altered_ |= uses->second++ == 0 && !is_new;
    main_routes_ += forwarding.type != Type::local;
}

RouteMirror::Routes::iterator RouteMirror::erase(Routes::iterator route) {
    const packet::Prefix prefix = route->first.first;
    if (changed_.empty() || changed_.back().prefix != prefix) changed_.push_back({prefix});
    may_have_unused_ |= --route->second.forwarding->second == 0;
    main_routes_ -= route->second.forwarding->first.type != Type::local;
    const auto next = routes_.erase(route);
    changed_.back().is_withdrawal = (next == routes_.end() || next->first.first != prefix) &&
                                    (next == routes_.begin() || std::prev(next)->first.first != prefix);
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

void RouteMirror::begin_dump() {
    ++dump_;
    in_dump_ = may_have_altered_ = true;
    nexthops_.clear();
    installed_.clear();
}

void RouteMirror::end_dump() {
    for (auto at = routes_.begin(); at != routes_.end();)
        at = at->second.dump == dump_ ? std::next(at) : erase(at);
    in_dump_ = false;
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
    batch.has_new_targets = has_new_;
    batch.has_altered_targets = has_altered_;
    return batch;
}

void RouteMirror::finish_batch(const Batch& batch) {
    changed_.erase(changed_.begin(), changed_.begin() + batch.taken);
    has_new_ = has_altered_ = false;
    if (changed_.empty() && std::exchange(may_have_unused_, false)) free_unused_targets();
}

std::optional<std::uint32_t> RouteMirror::code_of(const packet::Prefix& prefix) {
    const auto first = routes_.lower_bound({prefix, 0});
    auto end = first;
    for (; end != routes_.end() && end->first.first == prefix; ++end)
        if (end->second.forwarding->first.type == Type::local) return route::Fib::own;
    std::optional<std::uint32_t> number;
    for (const auto& [key, stored] : std::ranges::subrange{first, end} | std::views::reverse)
        number = number_of(
            {&*stored.forwarding, stored.forwarding->first.type == Type::unicast ? number : std::nullopt});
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
    has_new_ = true;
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
        is_freed[number] = true;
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
    const std::optional<std::vector<Path>> paths = paths_of(target.forwarding->first);
    route::BackedTarget resolved{.backup = target.backup, .unreachable = paths.has_value()};
    for (const Path& path : paths.value_or(std::vector<Path>{})) {
        const auto device = devices_.find(path.device);
        if (device == devices_.end() || !device->second.interface || !device->second.enabled ||
            path.encapsulates)
            continue;
        if (path.gateway) {
            resolved.target.via.push_back({*device->second.interface, *path.gateway});
        } else {
            resolved.target.link = device->second.interface;
        }
    }
    return resolved;
}

void RouteMirror::list(route::Listing& listing) const {
    constexpr std::array<std::string_view, 6> type_names{"unicast",     "local",    "blackhole",
                                                         "unreachable", "prohibit", "throw"};
    std::map<const Forwarding*, std::uint32_t> numbers;
    for (const auto& [forwarding, uses] : uses_) {
        const std::optional<std::vector<Path>> paths = paths_of(forwarding);
        numbers[&forwarding] = listing.targets.size();
        auto& target = listing.targets.emplace_back(route::Listing::Target{
            type_names.at(static_cast<std::size_t>(paths ? forwarding.type : Type::blackhole)),
            name_of(forwarding.protocol)});
        for (const Path& path : paths.value_or(std::vector<Path>{})) {
            const auto device = devices_.find(path.device);
            target.paths.push_back({path.gateway, device != devices_.end() ? device->second.name : "?"});
        }
    }
    const auto add = [&](const Routes::value_type& route) {
        const Forwarding& forwarding = route.second.forwarding->first;
        if (forwarding.type != Type::local)
            listing.add({route.first.first, numbers[&forwarding], route.first.second});
    };
    if (!listing.only) return void(std::ranges::for_each(routes_, add));
    std::for_each(routes_.lower_bound({*listing.only, 0}), routes_.upper_bound({*listing.only, UINT32_MAX}),
                  add);
}

route::LearntRoutes RouteMirror::learnt() const {
    return [this](const packet::Prefix& prefix) -> std::optional<route::RouteOrigin> {
        for (auto at = routes_.lower_bound({prefix, 0}); at != routes_.end() && at->first.first == prefix;
             ++at)
            if (at->second.forwarding->first.type != Type::local)
                return {{prefix, {"Linux"}, {}, resolve({&*at->second.forwarding}).target}};
        return std::nullopt;
    };
}

}  // namespace sluice::kernel

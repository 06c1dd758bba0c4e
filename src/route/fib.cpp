#include "sluice/route/fib.hpp"

#include <algorithm>
#include <map>
#include <ranges>
#include <tuple>

namespace sluice::route {
namespace {

using packet::Family;
using packet::Prefix;

/// Gives each distinct target a code.
class TargetCodes {
public:
    explicit TargetCodes(std::vector<BackedTarget>& targets) : targets_(targets) {}

    std::uint32_t of(const BackedTarget& target) {
        const auto [at, is_new] = codes_.try_emplace(target, Fib::first_target + targets_.size());
        if (is_new) targets_.push_back(target);
        return at->second;
    }

    /// The code that acts as `code`, and as `backup` while none of its own paths works.
    std::uint32_t with_backup(std::uint32_t code, std::uint32_t backup) {
        if (code < Fib::first_target || backup < Fib::first_target || code == backup) return code;
        BackedTarget backed = targets_[code - Fib::first_target];
        backed.backup = backup - Fib::first_target;
        return of(backed);
    }

private:
    std::vector<BackedTarget>& targets_;
    std::map<BackedTarget, std::uint32_t> codes_;
};

/// The routes of one family. Among routes with the same prefix and metric, the first added is preferred.
class PrefixList {
public:
    PrefixList(Family family, const config::Config& config) : family_(family) {
        for (const auto& [prefix, code] : reserved_prefixes(family, config))
            reserved_.push_back({prefix, code});
        prefixes_ = reserved_;
    }

    void add_interfaces(const config::Config& config, TargetCodes& codes) {
        for (const config::Interface& interface : config.interfaces)
            for (const Prefix& address : interface.addresses) {
                add_own(address.address);
                if (const auto anycast = subnet_router_anycast(address)) add_own(*anycast);
            }
        std::ranges::rotate(prefixes_,
                            prefixes_.begin() + std::ssize(reserved_));  // Own addresses come first.
        for (const config::Interface& interface : config.interfaces)
            for (const Prefix& address : interface.addresses)
                add_broadcast(address, config.kernel ? Fib::own : Fib::martian);
        for (std::size_t id = 0; id < config.interfaces.size(); ++id) {
            for (const Prefix& address : config.interfaces[id].addresses)
                add(address, codes.of({{.link = static_cast<packet::InterfaceId>(id)}}));
        }
    }

    void add_routes(const config::Config& config, TargetCodes& codes) {
        for (const auto& list : config.routes) add_routes(*list, codes, config.kernel.has_value());
    }

    /// Each prefix once, in order, with its less preferred routes as a chain of backups.
    std::vector<PrefixValue> take(TargetCodes& codes) {
        std::vector<Candidate> sorted = std::move(prefixes_);
        std::ranges::stable_sort(sorted, {},
                                 [](const Candidate& each) { return std::tie(each.prefix, each.metric); });
        std::vector<PrefixValue> merged;
        merged.reserve(sorted.size());
        for (const Candidate& better : sorted | std::views::reverse) {
            if (merged.empty() || merged.back().prefix != better.prefix) {
                merged.push_back({better.prefix, better.code});
            } else {
                merged.back().value = codes.with_backup(better.code, merged.back().value);
            }
        }
        std::ranges::reverse(merged);
        return merged;
    }

private:
    struct Candidate {
        BitPrefix prefix;
        std::uint32_t code = 0;
        std::uint32_t metric = 0;
    };

    void add_own(const packet::IpAddress& address) {
        if (address.family != family_ || address.is_link_local()) return;
        prefixes_.push_back({{bits_of(address), static_cast<std::uint8_t>(address.bits())}, Fib::own});
    }

    /// RFC 2644. A /31 has no broadcast address (RFC 3021).
    void add_broadcast(const Prefix& subnet, Fib::Code code) {
        if (subnet.address.family != Family::ipv4 || subnet.length >= 31) return;
        add({packet::IpAddress::ipv4(word_of(BitPrefix::of(subnet).last(), 0)), 32}, code);
    }

    void add_routes(const config::RouteList& list, TargetCodes& codes, bool keep_metrics) {
        std::vector<std::uint32_t> code_of_target;
        code_of_target.reserve(list.targets.size());
        for (const config::RouteTarget& target : list.targets) code_of_target.push_back(codes.of({target}));
        for (const config::Route& route : list.routes) {
            add(route.prefix,
                keep_metrics && route.metric != 0
                    ? codes.of({.target = list.targets[route.target], .metric = route.metric})
                    : code_of_target[route.target],
                route.metric);
        }
    }

    /// A route into a reserved prefix would be the longer match, so it is left out.
    void add(const Prefix& prefix, std::uint32_t code, std::uint32_t metric = 0) {
        if (prefix.address.family != family_) return;
        const BitPrefix bits = BitPrefix::of(prefix);
        const auto hides = [&](const Candidate& reserved) { return reserved.prefix.covers(bits); };
        if (std::none_of(reserved_.begin(), reserved_.end(), hides))
            prefixes_.push_back({bits, code, metric});
    }

    Family family_;
    std::vector<Candidate> reserved_;
    std::vector<Candidate> prefixes_;
};

bool same_list(const config::RouteList& a, const config::RouteList& b) {
    const auto same = [](const config::Route& x, const config::Route& y) {
        return x.prefix == y.prefix && x.target == y.target && x.metric == y.metric;
    };
    return &a == &b || (a.targets == b.targets &&
                        std::equal(a.routes.begin(), a.routes.end(), b.routes.begin(), b.routes.end(), same));
}

std::size_t count_uplinks(const std::vector<BackedTarget>& targets, const Fib::Alternatives& alternatives) {
    std::set<packet::InterfaceId> uplinks;
    for (const BackedTarget& each : targets)
        for (const config::OnLink& gateway : each.target.via) uplinks.insert(gateway.interface);
    for (const std::vector<std::uint32_t>& of_family : alternatives.defaults) {
        for (const std::uint32_t preferred : of_family)
            for (std::optional at{preferred}; at; at = targets[*at].backup)
                if (const auto link = targets[*at].target.link) uplinks.insert(*link);
    }
    return uplinks.size();
}

}  // namespace

std::vector<PrefixValue> reserved_prefixes(Family family, const config::Config& config) {
    struct Reserved {
        const char* prefix;
        Fib::Code alone, beside_linux;
    };
    // RFC 1812 section 5.3.7, RFC 3927 section 2.7 and RFC 4291 section 2.5.
    using enum Fib::Code;
    constexpr Reserved table[] = {
        {"0.0.0.0/32", martian, martian},    {"127.0.0.0/8", martian, martian},
        {"169.254.0.0/16", link_local, own}, {"224.0.0.0/4", martian, martian},
        {"224.0.0.0/24", martian, own},      {"255.255.255.255/32", martian, own},
        {"::/127", martian, martian},        {"fe80::/10", link_local, own},
        {"ff00::/8", martian, martian},      {"ff02::/16", martian, own},
    };
    std::vector<PrefixValue> prefixes;
    for (const Reserved& each : table) {
        const Prefix prefix = *Prefix::parse(each.prefix);
        if (prefix.address.family == family)
            prefixes.push_back({BitPrefix::of(prefix), config.kernel ? each.beside_linux : each.alone});
    }
    return prefixes;
}

std::array<std::vector<PrefixValue>, 2> fixed_prefixes(const config::Config& config,
                                                       std::vector<BackedTarget>& targets) {
    TargetCodes codes(targets);
    const auto of = [&](Family family) {
        PrefixList list{family, config};
        list.add_routes(config, codes);
        return list.take(codes);
    };
    return {of(Family::ipv4), of(Family::ipv6)};
}

bool same_routes(std::span<const std::shared_ptr<const config::RouteList>> some,
                 std::span<const std::shared_ptr<const config::RouteList>> others) {
    return std::ranges::equal(some, others, [](const auto& a, const auto& b) { return same_list(*a, *b); });
}

Fib::Fib(const config::Config& config) : routes_(config.routes) {
    for (const config::Interface& interface : config.interfaces) addresses_.push_back(interface.addresses);
    std::size_t count = 0;
    for (const auto& list : routes_) count += list->routes.size();
    os::require_memory(count * 3 * sizeof(PrefixValue), "sorting the routes");

    TargetCodes codes(targets_);
    const auto table_of = [&](Family family) {
        PrefixList list{family, config};
        list.add_interfaces(config, codes);
        list.add_routes(config, codes);
        std::vector<PrefixValue> prefixes = list.take(codes);
        if (const auto& [widest, code] = prefixes.front(); widest.length == 0)
            alternatives_.defaults.at(static_cast<std::size_t>(family)) = {code - first_target};
        return PrefixTable::build(family, std::move(prefixes));
    };
    ipv4_ = table_of(Family::ipv4);
    ipv6_ = table_of(Family::ipv6);
    has_several_uplinks_ = count_uplinks(targets_, alternatives_) > 1;
}

Fib::Fib(std::shared_ptr<const PrefixTable> ipv4, std::shared_ptr<const PrefixTable> ipv6,
         std::vector<BackedTarget> targets, Alternatives alternatives, Addresses addresses,
         std::vector<packet::IpAddress> deprecated)
    : addresses_(std::move(addresses)),
      deprecated_(std::move(deprecated)),
      targets_(std::move(targets)),
      alternatives_(std::move(alternatives)),
      ipv4_(std::move(ipv4)),
      ipv6_(std::move(ipv6)),
      has_several_uplinks_(count_uplinks(targets_, alternatives_) > 1) {}

bool Fib::is_compatible(const config::Config& config) const {
    return std::ranges::equal(addresses_, config.interfaces, {}, {}, &config::Interface::addresses) &&
           same_routes(routes_, config.routes);
}

void Fib::find(std::span<const packet::Summary> packets, std::uint32_t* codes) const {
    const cache::BurstMask ipv6 = ipv6_packets(packets);
    if (ipv6 != cache::first_packets(packets.size())) ipv4_->find(packets, codes);
    if (ipv6 != 0) ipv6_->find(packets, codes);
}

bool Fib::owns_link_local(const packet::FlowKey& key) const {
    const auto in = static_cast<std::size_t>(key.in);
    const packet::IpAddress dst = key.dst();
    const auto is_dst = [&](const Prefix& mine) {
        return mine.address == dst || subnet_router_anycast(mine) == dst;
    };
    return in < addresses_.size() &&
           (dst == packet::link_local_anycast || std::ranges::any_of(addresses_[in], is_dst));
}

}  // namespace sluice::route

#include "sluice/route/fib.hpp"

#include <algorithm>
#include <map>
#include <ranges>
#include <tuple>

namespace sluice::route {
namespace {

using packet::Family;
using packet::Prefix;

/// RFC 1812 section 5.3.7, RFC 3927 section 2.7 and RFC 4291 section 2.5.
constexpr std::pair<const char*, Fib::Code> reserved_prefixes[] = {
    {"0.0.0.0/32", Fib::martian},         {"127.0.0.0/8", Fib::martian},       {"224.0.0.0/4", Fib::martian},
    {"255.255.255.255/32", Fib::martian}, {"169.254.0.0/16", Fib::link_local}, {"::/127", Fib::martian},
    {"ff00::/8", Fib::martian},           {"fe80::/10", Fib::link_local},
};

/// Gives each distinct target a code.
class TargetCodes {
public:
    explicit TargetCodes(std::vector<BackedTarget>& targets) : targets_(targets) {}

    std::uint32_t of(const BackedTarget& target) {
        const auto [at, is_new] = codes_.try_emplace(target, Fib::first_target + targets_.size());
        if (is_new) targets_.push_back(target);
        return at->second;
    }

    /// The code that acts as `code`, and as `backup` while that has no link up.
    std::uint32_t with_backup(std::uint32_t code, std::uint32_t backup) {
        if (code < Fib::first_target || backup < Fib::first_target || code == backup) return code;
        return of({targets_[code - Fib::first_target].target, backup - Fib::first_target});
    }

private:
    std::vector<BackedTarget>& targets_;
    std::map<BackedTarget, std::uint32_t> codes_;
};

/// The prefixes of one family. Of those that are equal and have equal metrics, the first added is preferred.
class PrefixList {
public:
    PrefixList(Family family, const config::Config& config, TargetCodes& codes) : family_(family) {
        for (const auto& [text, code] : reserved_prefixes) {
            const Prefix prefix = *Prefix::parse(text);
            if (prefix.address.family == family) reserved_.push_back({BitPrefix::of(prefix), code});
        }
        for (const config::Interface& interface : config.interfaces)
            for (const Prefix& address : interface.addresses) {
                add_own(address.address);
                if (const auto anycast = subnet_router_anycast(address)) add_own(*anycast);
            }
        prefixes_.insert(prefixes_.end(), reserved_.begin(), reserved_.end());
        for (const config::Interface& interface : config.interfaces)
            for (const Prefix& address : interface.addresses) add_broadcast(address);
        for (std::size_t id = 0; id < config.interfaces.size(); ++id) {
            for (const Prefix& address : config.interfaces[id].addresses)
                add(address, codes.of({{.link = static_cast<packet::InterfaceId>(id)}}));
        }
        for (const auto& list : config.routes) add_routes(*list, codes);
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
    void add_broadcast(const Prefix& subnet) {
        if (subnet.address.family != Family::ipv4 || subnet.length >= 31) return;
        add({packet::IpAddress::ipv4(word_of(BitPrefix::of(subnet).last(), 0)), 32}, Fib::martian);
    }

    void add_routes(const config::RouteList& list, TargetCodes& codes) {
        std::vector<std::uint32_t> code_of_target;
        code_of_target.reserve(list.targets.size());
        for (const config::RouteTarget& target : list.targets) code_of_target.push_back(codes.of({target}));
        for (const config::Route& route : list.routes)
            add(route.prefix, code_of_target[route.target], route.metric);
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

bool same_routes(const config::RouteList& a, const config::RouteList& b) {
    const auto same = [](const config::Route& x, const config::Route& y) {
        return x.prefix == y.prefix && x.target == y.target && x.metric == y.metric;
    };
    return &a == &b || (a.targets == b.targets &&
                        std::equal(a.routes.begin(), a.routes.end(), b.routes.begin(), b.routes.end(), same));
}

}  // namespace

Fib::Fib(const config::Config& config, eal::Heap heap) : routes_(config.routes) {
    for (const config::Interface& interface : config.interfaces) addresses_.push_back(interface.addresses);
    std::size_t count = 0;
    for (const auto& list : routes_) count += list->routes.size();
    os::require_memory(count * 3 * sizeof(NestedPrefix), "sorting the routes");

    TargetCodes codes(targets_);
    ipv4_ = PrefixTable::build(Family::ipv4, PrefixList(Family::ipv4, config, codes).take(codes), heap);
    ipv6_ = PrefixTable::build(Family::ipv6, PrefixList(Family::ipv6, config, codes).take(codes), heap);
}

bool Fib::is_compatible(const config::Config& config) const {
    return std::equal(addresses_.begin(), addresses_.end(), config.interfaces.begin(),
                      config.interfaces.end(),
                      [](const auto& mine, const auto& interface) { return mine == interface.addresses; }) &&
           std::equal(routes_.begin(), routes_.end(), config.routes.begin(), config.routes.end(),
                      [](const auto& a, const auto& b) { return same_routes(*a, *b); });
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

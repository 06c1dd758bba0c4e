// Takes a stranger's first packets through the rules, once for the router and once in transit. The routes
// have no say, because Linux supplies them later.

#include "sluice/classify/open_ports.hpp"

#include <map>

#include <fmt/format.h>
#include <fmt/ranges.h>

#include "sluice/classify/chain_walk.hpp"
#include "sluice/config/values.hpp"

namespace sluice::classify {
namespace {

using packet::Family;
using packet::InterfaceId;
using packet::IpAddress;

/// Public addresses and a port that rules are unlikely to name. No packet is sent to them.
IpAddress stranger(Family family) {
    return config::parse_address(family == Family::ipv4 ? "11.22.33.44" : "2a11:2233::44");
}
constexpr std::uint16_t unusual_port = 47'111;

std::optional<IpAddress> address_on(const config::Interface& interface, Family family) {
    for (const packet::Prefix& prefix : interface.addresses)
        if (prefix.address.family == family) return prefix.address;
    return std::nullopt;
}

class Prober {
public:
    Prober(const config::Config& config, const Tables& tables) : config_(config), tables_(tables) {}

    [[nodiscard]] bool exposes_router(InterfaceId in, const IpAddress& own, packet::Protocol protocol) const {
        const IpAddress far = stranger(own.family);
        const auto key = [&](const IpAddress& src, const IpAddress& dst) {
            return packet::FlowKey::of(src, dst, protocol, unusual_port, unusual_port, in);
        };
        const config::Rule* rule = deciding_rule(key(far, own), {.local = true});
        // A rule that names the interface shows that its author means to let these packets in.
        if (rule != nullptr && (!transmits(rule->action) || !rule->match.in.empty())) return false;

        // The router's own address stands for the hosts on its subnet.
        constexpr std::size_t most_exits = 8;
        const std::size_t count = config_.interfaces.size();
        for (std::size_t id = 0; id < std::min(count, most_exits); ++id) {
            const auto out = static_cast<InterfaceId>(id);
            if (out == in && count > 1) continue;
            if (is_dropped(key(far, far), out) && is_dropped(key(own, far), out)) return true;
        }
        return false;
    }

private:
    [[nodiscard]] bool is_dropped(const packet::FlowKey& key, InterfaceId out) const {
        const config::Rule* rule = deciding_rule(key, {.out = out});
        return !transmits(rule != nullptr ? rule->action : config_.default_action);
    }

    [[nodiscard]] const config::Rule* deciding_rule(const packet::FlowKey& key,
                                                    config::Details details) const {
        details.tcp_flags = config::TcpFlags{packet::tcp_syn};
        const packet::Summary summary{key};
        ChainWalk walk{tables_.rule_set(), {&summary, 1}, &details, nullptr};
        walk.run(tables_.rule_set().main());
        return walk.decided_by[0] == RuleId::none ? nullptr : &tables_.rule(walk.decided_by[0]);
    }

    const config::Config& config_;
    const Tables& tables_;
};

}  // namespace

std::optional<std::string> open_ports_warning(const config::Config& config, const Tables& tables) {
    if (!config.kernel) return std::nullopt;
    // An interface without an address of its own may get one from Linux, so another's stands in.
    std::map<Family, IpAddress> own_addresses;
    for (const config::Interface& interface : config.interfaces)
        for (const packet::Prefix& prefix : interface.addresses)
            own_addresses.emplace(prefix.address.family, prefix.address);
    if (own_addresses.empty()) own_addresses.emplace(Family::ipv4, stranger(Family::ipv4));

    const Prober prober{config, tables};
    std::vector<std::string> names;
    for (std::size_t id = 0; id < config.interfaces.size(); ++id) {
        const config::Interface& interface = config.interfaces[id];
        if (interface.is_removed) continue;
        const auto is_open = [&](const auto& any) {
            const auto in = static_cast<InterfaceId>(id);
            const IpAddress own = address_on(interface, any.first).value_or(any.second);
            return prober.exposes_router(in, own, packet::Protocol::tcp) ||
                   prober.exposes_router(in, own, packet::Protocol::udp);
        };
        if (std::ranges::any_of(own_addresses, is_open)) names.push_back(printable(interface.name));
    }
    if (names.empty()) return std::nullopt;
    const std::string listed = names.size() == 1 ? names[0] : fmt::format("[{}]", fmt::join(names, ", "));
    return remark_at(
        {config.path.string()},
        fmt::format("the router's own ports are open on {0}, although transit traffic from there is dropped: "
                    "'default_action' does not apply to packets for the router, and no rule stops them. "
                    "Add {{local: true, in: {0}, action: drop}}, after rules for what its daemons must "
                    "receive and before any that admits the rest. "
                    "If Linux's own firewall guards them, say so with {{local: true, in: {0}}}",
                    listed));
}

}  // namespace sluice::classify

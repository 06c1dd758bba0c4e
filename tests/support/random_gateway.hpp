#pragma once

#include <random>
#include <string>

#include <fmt/format.h>

#include "sluice/packet/flow_key.hpp"

namespace sluice::test {

/// Seeded, random YAML for a gateway with state and NAT, over a fixed network of both families.
///
/// Network N is 198.18.N.0/24 and 2001:db8:N::/64. On the first three the router is host 1, and hosts 2 to 4
/// are static neighbours. `dmz` is also a second uplink, with a backup default route.
class RandomGateway {
public:
    enum Network : std::uint8_t {
        lan,
        wan,
        dmz,
        hidden = 10,  ///< Behind `lan`. Every config keeps these addresses off `wan`.
        branch,       ///< Behind `lan`.
        internet = 20,
        rerouted,  ///< Beyond `wan`, for a test that changes routes.
        steered,   ///< A rule's `via` sends it to `dmz`, though its route is by `wan`.
        pinned,    ///< Likewise, but the rules match only a connection's first packets.
        pool = 30,
        virtual_servers = 40,
    };

    /// A source port is the first of these plus a small number, and likewise a destination port.
    static constexpr std::uint16_t first_sport = 20'000, first_dport = 8000;

    static packet::IpAddress host(packet::Family family, Network network, unsigned number) {
        return packet::IpAddress::parse(family == packet::Family::ipv4
                                            ? fmt::format("198.18.{}.{}", +network, number)
                                            : fmt::format("2001:db8:{}::{}", +network, number))
            .value();
    }
    static packet::Prefix prefix(packet::Family family, Network network) {
        return {host(family, network, 0),
                static_cast<std::uint8_t>(family == packet::Family::ipv4 ? 24 : 64)};
    }
    static packet::InterfaceId interface_towards(const packet::IpAddress& address) {
        const auto is_in = [&](Network network) { return prefix(address.family, network).contains(address); };
        return packet::InterfaceId{is_in(lan) || is_in(hidden) || is_in(branch) ? lan
                                   : is_in(dmz)                                 ? dmz
                                                                                : wan};
    }

    explicit RandomGateway(std::uint64_t seed) : random_(seed) {}

    /// The interfaces, neighbours and routes. The last line is an item of `routes`.
    static std::string network() {
        std::string interfaces = "interfaces:\n", neighbors = "neighbors:\n";
        for (const auto& [link, name] : {std::pair{lan, "lan"}, {wan, "wan"}, {dmz, "dmz"}}) {
            interfaces += fmt::format(
                "- {{name: {1}, device: net_null{0}, addresses: [198.18.{0}.1/24, '2001:db8:{0}::1/64']}}\n",
                +link, name);
            for (const packet::Family family : families)
                for (unsigned number = 2; number <= 4; ++number)
                    neighbors += fmt::format("- {{address: {}, mac: '02:00:00:00:0{}:0{}'}}\n",
                                             quoted(host(family, link, number)), +link, number);
        }
        std::string routes =
            "routes:\n- {prefix: 0.0.0.0/0, via: 198.18.1.2}\n- {prefix: '::/0', via: '2001:db8:1::2'}\n";
        for (const packet::Family family : families)
            routes +=
                fmt::format("- {{prefix: default, via: {}, metric: 9}}\n", quoted(host(family, dmz, 3)));
        for (const packet::Family family : families)
            for (const Network network : {hidden, branch})
                routes += fmt::format("- {{prefix: {}, via: {}}}\n", quoted(prefix(family, network)),
                                      quoted(host(family, lan, 2)));
        return interfaces + neighbors + routes;
    }

    /// New rules, chains and NAT entries at each call.
    std::string policy() {
        std::string yaml =
            fmt::format("default_action: {}\nrules:\n", pick({"drop", "drop", "forward", "reject"}));
        for (const packet::Family family : families)
            yaml += fmt::format(" - {{dst: {}, via: {}}}\n", quoted(prefix(family, steered)),
                                quoted(host(family, dmz, 2)));
        yaml += fmt::format(" - {{dst: {}, state: new, via: default, dev: dmz}}\n", both(pinned));
        yaml += fmt::format(
            " - {{src: {0}, state: invalid, action: drop}}\n - {{dst: {0}, state: new, action: drop}}\n",
            both(hidden));
        const auto add_rules = [&](unsigned most, const std::vector<std::string>& more_actions) {
            for (unsigned count = 1 + below(most); count != 0; --count) yaml += rule(more_actions);
        };
        add_rules(3, {"jump: outer"});
        if (below(4) != 0) yaml += fmt::format(" - {{state: [established, related], dscp: {}}}\n", below(64));
        add_rules(6, {"jump: outer", "jump: inner"});
        if (below(4) != 0) yaml += " - {in: lan, state: new}\n";
        yaml += "chains:\n outer:\n";
        add_rules(4, {"jump: inner", "action: return"});
        yaml += " inner:\n";
        add_rules(4, {"action: return"});
        yaml += fmt::format("nat:\n- {{src: {}, out: wan, snat: masquerade}}\n", both(hidden));
        for (unsigned count = 2 + below(6); count != 0; --count) {
            const packet::Family family = families[below(2)];
            yaml += snat_entry(family) + dnat_entry(family);
        }
        return below(2) == 0 ? yaml : yaml + "- {out: wan, snat: masquerade}\n";
    }

private:
    static constexpr std::array families{packet::Family::ipv4, packet::Family::ipv6};

    static std::string quoted(const auto& address) { return "'" + to_string(address) + "'"; }
    static std::string both(Network network) {
        return fmt::format("[{}, {}]", quoted(prefix(families[0], network)),
                           quoted(prefix(families[1], network)));
    }

    unsigned below(std::size_t limit) { return random_() % limit; }
    std::string pick(const std::vector<std::string>& list) { return list[below(list.size())]; }
    Network any_of(const std::vector<Network>& list) { return list[below(list.size())]; }

    /// Each kind has keys of its own, so that a rule may have one field of every kind.
    static constexpr unsigned field_kinds = 9;
    std::string field(unsigned kind) {
        switch (kind) {
            case 0:
                return "state: " + pick({"new", "established", "related", "invalid", "[new, invalid]",
                                         "[established, related]"});
            case 1: return "has_dnat: " + pick({"true", "true", "false"});
            case 2: return "dst_before_nat: " + both(any_of({wan, virtual_servers, pool, internet}));
            case 3: return "src: " + both(any_of({lan, dmz, branch, internet, rerouted}));
            case 4: return "dst: " + both(any_of({lan, dmz, branch, internet, rerouted}));
            case 5: return pick({"in: lan", "in: wan", "out: wan", "out: [lan, dmz]", "local: true"});
            case 6:
                return pick({"proto: udp", "proto: tcp", "dport: 80", "dport: 8000-8001",
                             "sport: 20000-20007", "dport_before_nat: 8001-8002", "tcp_flags: 'syn/syn,ack'",
                             "tcp_flags: psh/psh", "icmp_type: echo-reply",
                             "icmp_type: destination-unreachable"});
            case 7: return pick({"ttl: 0-9", "length: 200-2000", "match_dscp: 10"});
            default:
                return "not: {" + pick({"state: established", "has_dnat: true", "ttl: 64", "proto: udp"}) +
                       "}";
        }
    }

    std::string rule(const std::vector<std::string>& more_actions) {
        const unsigned first = below(2) == 0 ? 0 : below(field_kinds), second = below(field_kinds - 1);
        std::string fields = field(first);
        if (second != first) fields += ", " + field(second);
        const std::string mark = fmt::format("dscp: {}", below(64));
        const std::string action = below(4) == 0 ? pick(more_actions)
                                                 : pick({mark, mark, "action: forward", "action: drop",
                                                         "action: reject", "action: continue, " + mark});
        return fmt::format(" - {{{}, {}}}\n", fields, action);
    }

    std::string snat_entry(packet::Family family) {
        const std::string source = quoted(prefix(family, any_of({lan, lan, branch, dmz, internet})));
        const std::string scope =
            pick({"out: wan", "out: wan", "out: [wan, dmz]", "out: dmz", "proto: udp", "dport: 80"});
        const std::string low = to_string(host(family, pool, 1)), high = to_string(host(family, pool, 4));
        const std::string to = pick({"masquerade", "masquerade", low, low + "-" + high, "none"});
        return fmt::format(
            "- {{src: {}, {}, snat: '{}'{}}}\n", source, scope, to,
            to == "none" ? "" : pick({"", "", ", ports: 20008-20999", ", ports: 30000-30099"}));
    }

    std::string dnat_entry(packet::Family family) {
        const std::string outer =
            below(2) == 0 ? quoted(host(family, wan, 1)) : quoted(prefix(family, virtual_servers));
        const Network inner = any_of({lan, lan, dmz, branch});
        const std::string server = to_string(host(family, inner, 4));
        const auto with_ports = [&](const std::string& address, const std::string& ports) {
            return "'" + (family == packet::Family::ipv4 ? address : "[" + address + "]") + ":" + ports + "'";
        };
        if (below(2) == 0) {
            const std::string scope =
                pick({"in: wan, dport: 8000-8002", "proto: [icmp, icmpv6]", "dport: 8001-8003"});
            return fmt::format("- {{dst: {}, {}, dnat: '{}'}}\n", outer, scope,
                               pick({server, server, server, "none"}));
        }
        const std::string ports = pick({"80", "80", "9000-9002", "8001-8003"});
        std::string servers = with_ports(server, ports);
        // Hosts from 5 up are no clients, and only in `branch` do they need no neighbour entry.
        if (inner == branch)
            servers += ", " + with_ports(to_string(host(family, branch, 5)) + "-" +
                                             to_string(host(family, branch, 7)),
                                         ports);
        return fmt::format("- {{dst: {}, proto: [tcp, udp], dport: 8000-8002, dnat: [{}]}}\n", outer,
                           servers);
    }

    std::mt19937_64 random_;
};

}  // namespace sluice::test

#pragma once

#include <set>

#include "conditions.hpp"
#include "sluice/config/config.hpp"
#include "sluice/import/import.hpp"

/// A netfilter rule set, whichever tool saved it.
namespace sluice::import {

enum class Target : std::uint8_t {
    none,  ///< The packet goes on to the next rule.
    accept,
    drop,
    reject,
    jump,
    go_to,
    go_back,
    snat,
    dnat,
    offload,   ///< Puts the connection in a flowtable, and decides nothing.
    mark,      ///< Unsupported. It decides nothing here, but may steer routing or queueing.
    annotate,  ///< Unsupported, and decides nothing.
    helper,    ///< Unsupported, and lets related connections in.
    unknown,
};

inline constexpr packet::Protocol ah{51};

/// Gives each address, or each prefix, a bucket or a count of its own.
struct PerAddress {
    Field side = Field::src;
    unsigned ipv4_prefix = 32, ipv6_prefix = 128;
};

/// A limit on a rate, or on the number of connections. Testing it changes it, so a packet may meet it once.
struct Limit {
    std::string rate, burst;  ///< As a config writes them. Both are empty in a limit on connections.
    bool over = false;
    std::uint32_t connections = 0;
    std::optional<PerAddress> per;
    std::string name;  ///< On Linux, limits with the same name share their buckets.
};

/// Puts the packet's source or destination address in a dynamic set.
struct Addition {
    Values set;
    Field side = Field::src;
};

/// One step of iptables' `recent` match. expand_recent() replaces it.
struct RecentUse {
    enum class Kind : std::uint8_t { check, hit, remove };
    Kind kind{};
    std::string list = "DEFAULT";
    Field side = Field::src;
    std::uint32_t seconds = 0, hits = 1;
    bool is_negated = false;
};

/// The rule of the dump that one or more Rules stand for.
struct Origin {
    Location where;
    std::string text;
};

struct Rule {
    std::shared_ptr<const Origin> origin;
    std::string comment;
    Cases cases = always;
    std::optional<RecentUse> recent;
    std::optional<Limit> limit;
    bool log = false;
    std::optional<config::Dscp> dscp;
    std::optional<config::TcpMss> tcp_mss;
    std::optional<Addition> addition;
    Target target = Target::none;
    std::string argument;  ///< A key of Firewall::chains, or a rejection.
    std::vector<std::string>
        hosts;          ///< The addresses of a translation, with ports for `dnat`. None: masquerade.
    std::string ports;  ///< The new ports of a translation, if it has any.
    Cases
        translated;  ///< The destination addresses and ports of packets after `dnat`. The cases may overlap.
    double share = 1;  ///< The part of the matching packets that iptables' `statistic` lets through.
    /// The following rules of the same origin apply only if this one matches. join_parts() clears it.
    bool guards_rest = false;
    std::string unsupported;    ///< If not empty, the feature that a config lacks. `cases` may be too wide.
    bool changes_sets = false;  ///< Set in an unsupported rule that does so.
    std::set<std::string> caveats;  ///< Small changes of meaning, of which the user is warned.

    [[nodiscard]] bool enters_chain() const { return target == Target::jump || target == Target::go_to; }
    /// Whether a match can end the chain without a verdict.
    [[nodiscard]] bool leaves_chain() const { return target == Target::go_back || target == Target::go_to; }
    [[nodiscard]] bool has_action() const {
        return log || dscp || tcp_mss || addition || target != Target::none;
    }
    [[nodiscard]] bool tests(Field field) const {
        return std::ranges::any_of(cases, [&](const Conditions& each) { return each.tests(field); });
    }
    [[nodiscard]] bool tests_original_destination() const {
        return tests(Field::original_dst) || tests(Field::original_dport);
    }
};

struct Chain {
    std::string name;
    std::string table;
    std::optional<packet::Family> family;
    std::vector<Rule> rules;
};

enum class Hook : std::uint8_t { prerouting, forward, postrouting };

/// Netfilter's priorities, from linux/netfilter_ipv4.h.
namespace priority {
inline constexpr int defrag = -400, raw = -300, conntrack = -200, mangle = -150, dnat = -100, filter = 0,
                     security = 50, snat = 100;
}

/// A chain that is attached to a hook on the path of forwarded packets.
struct BaseChain {
    std::string key;
    Hook hook{};
    int priority = 0;
    bool is_nat = false;
    std::optional<packet::Family> family;
    bool drops = false;          ///< Whether its policy is DROP.
    bool is_on_devices = false;  ///< It has an ingress or an egress hook.
    std::string table;           ///< With its family or tool, so that no other table has this name.
};

inline bool share_packets(const BaseChain& a, const BaseChain& b) {
    return !a.family || !b.family || a.family == b.family;
}

struct Firewall {
    std::map<std::string, Chain> chains;
    std::vector<BaseChain> bases;       ///< Those of equal hook and priority are in the order that they run.
    std::set<packet::Family> tracked;   ///< Where Linux tracks connections, and so reassembles fragments.
    std::set<std::string> host_chains;  ///< The keys of the base chains for the router's own packets.
    bool filters_host = false;          ///< Whether one of those has rules, or drops.
    std::vector<std::string> notices;

    /// Adds to `tracked` if `rule` needs connections. `family` is that of its table.
    void note_tracking(const Rule& rule, std::optional<packet::Family> family) {
        constexpr std::array targets{Target::snat, Target::dnat, Target::offload, Target::helper};
        const bool counts_connections = rule.limit && rule.limit->rate.empty();
        if (!rule.tests(Field::state) && !rule.tests(Field::has_dnat) && !counts_connections &&
            std::ranges::count(targets, rule.target) == 0)
            return;
        tracked.insert({family.value_or(packet::Family::ipv4), family.value_or(packet::Family::ipv6)});
    }

    /// The keys of the chains in `roots`, and of all chains that they enter.
    [[nodiscard]] std::set<std::string> chains_entered_from(const std::set<std::string>& roots) const;
};

/// These two add the chains of dumps to `firewall`. They throw InputError for a dump that is damaged.
void read_iptables_saves(std::span<const Dump* const> dumps, Firewall& firewall);
void read_nft_json(const Dump& dump, Firewall& firewall);

/// These four run in this order after the readers. They leave only rules that a config has keys for.
void merge_pools(Firewall& firewall);
void expand_recent(Firewall& firewall);
void join_parts(Firewall& firewall);
void isolate_limits(Firewall& firewall);

/// Warnings that both readers give.
namespace caveats {
inline constexpr const char* random_ports = "source ports are kept where they can be, not chosen at random";
inline constexpr const char* flowtable =
    "the flow cache takes the flowtable's place, and every packet still meets the rules";
inline constexpr const char* pool =
    "a hash of the source address now chooses among the inner hosts, so a client may get another host than "
    "on Linux";
inline constexpr const char* bucket_expiry =
    "an address's bucket now refills only at its rate, whereas Linux also refilled it when its entry expired";
inline constexpr const char* any_own_address =
    "each address of the router now counts as local, and not only those of the ingress interface";
inline constexpr const char* routing_header =
    "rules cannot test for a type 0 routing header, so a packet with one now gets the verdict of a packet "
    "without; hosts have refused that header since RFC 5095";
inline std::string frozen_set(std::string_view name) {
    return "the set " + quote(name) + " keeps the entries that it has now";
}
inline std::string expiring_entries(std::string_view name) {
    return "the entries of " + quote(name) +
           " that would expire are left out: add them with `sluice set add`";
}
}  // namespace caveats

}  // namespace sluice::import

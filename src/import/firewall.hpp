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
    annotate,  ///< Unsupported, and decides nothing: a mark, for one.
    helper,    ///< Unsupported, and lets related connections in.
    unknown,
};

inline constexpr packet::Protocol ah{51};

struct Limit {
    std::string rate, burst;  ///< As a config has them.
    bool over = false;
};

struct Origin {
    Location where;
    std::string label;  ///< "line 12", or for nftables "handle 7".
    std::string text;
};

struct Rule {
    std::shared_ptr<const Origin> origin;
    std::string comment;
    Cases cases = always;
    std::optional<Limit> limit;
    bool log = false;
    std::optional<config::Dscp> dscp;
    std::optional<config::TcpMss> tcp_mss;
    Target target = Target::none;
    std::string argument;           ///< A key of Firewall::chains, a rejection or a translation.
    std::string unsupported;        ///< If not empty, what cannot be expressed. Then `cases` may be too wide.
    std::set<std::string> caveats;  ///< How its meaning changes a little.

    [[nodiscard]] bool enters_chain() const { return target == Target::jump || target == Target::go_to; }
    [[nodiscard]] bool tests(Field field) const {
        return std::ranges::any_of(cases, [&](const Conditions& each) { return each.tests(field); });
    }
};

struct Chain {
    std::string name;
    std::string table;
    std::vector<Rule> rules;
};

enum class Hook : std::uint8_t { prerouting, forward, postrouting };

/// Netfilter's own, from linux/netfilter_ipv4.h.
namespace priority {
inline constexpr int defrag = -400, raw = -300, conntrack = -200, mangle = -150, dnat = -100, filter = 0,
                     security = 50, snat = 100;
}

/// A chain that forwarded packets enter by themselves.
struct BaseChain {
    std::string key;
    Hook hook{};
    int priority = 0;
    bool is_nat = false;
    std::optional<packet::Family> family;
    bool drops = false;          ///< Its policy.
    bool is_on_devices = false;  ///< It has an ingress or an egress hook.
    std::string table;           ///< With its family or tool, so that no other table has this name.
};

inline bool share_packets(const BaseChain& a, const BaseChain& b) {
    return !a.family || !b.family || a.family == b.family;
}

struct Firewall {
    std::map<std::string, Chain> chains;
    std::vector<BaseChain> bases;      ///< Those of equal hook and priority are in the order that they run.
    std::set<packet::Family> tracked;  ///< Where Linux tracks connections, and so reassembles fragments.
    bool has_host_chains = false;      ///< Whether INPUT, OUTPUT or their like have rules, or drop.
    std::vector<std::string> notices;

    /// Adds to `tracked` if `rule` needs connections. `family` is that of its table.
    void note_tracking(const Rule& rule, std::optional<packet::Family> family) {
        constexpr std::array targets{Target::snat, Target::dnat, Target::offload, Target::helper};
        if (!rule.tests(Field::state) && !rule.tests(Field::has_dnat) &&
            std::ranges::count(targets, rule.target) == 0)
            return;
        tracked.insert({family.value_or(packet::Family::ipv4), family.value_or(packet::Family::ipv6)});
    }
};

/// Each adds one dump's chains. They throw InputError for what is no such dump, or is damaged.
void read_iptables_save(const Dump& dump, Firewall& firewall);
void read_nft_json(const Dump& dump, Firewall& firewall);

/// What both readers have to warn of.
namespace caveats {
inline constexpr const char* early_limit = "the limit now counts only packets that match all of the rule";
inline constexpr const char* random_ports = "source ports are kept where they can be, not chosen at random";
inline constexpr const char* flowtable =
    "the flow cache takes the flowtable's place, and every packet still meets the rules";
inline std::string frozen_set(std::string_view name) {
    return "the set " + quote(name) + " keeps the entries that it has now";
}
}  // namespace caveats

}  // namespace sluice::import

// Netfilter's filtering chains as rules. A packet passes each base chain in turn, so `accept` is final only
// in the last base chain.

#include <utility>

#include <fmt/format.h>

#include "field_text.hpp"
#include "output.hpp"
#include "sluice/config/values.hpp"

namespace sluice::import {
namespace {

using packet::Family;

const Line forwarding{.action = "forward"}, dropping{.action = "drop"}, going_back{.action = "return"};

/// Linux lowers the TTL before the forward hook, and a config tests it as it arrived.
Values before_lowering(const Values& ttls) {
    std::vector<Span> spans;
    for (const auto& [low, high] : ttls->spans) spans.push_back({low == 0 ? 0 : low + 1, high + 1});
    std::erase_if(spans, [](const Span& span) { return span.low > UINT8_MAX; });
    for (Span& span : spans) span.high = std::min<Number>(span.high, UINT8_MAX);
    return values_of(std::move(spans));
}

bool tests_ipv6_ah(const Conditions& conditions) {
    const auto names_ah = [](const auto& test) {
        return test.first == Field::proto && holds(test.second, static_cast<Number>(ah));
    };
    return conditions.family() != Family::ipv4 && (std::ranges::any_of(conditions.wanted, names_ah) ||
                                                   std::ranges::any_of(conditions.unwanted, names_ah));
}

bool tests_destination_in_dynamic_set(const Conditions& conditions) {
    const auto is_one = [](const auto& test) { return test.first == Field::dst && test.second->dynamic; };
    return std::ranges::any_of(conditions.wanted, is_one) || std::ranges::any_of(conditions.unwanted, is_one);
}

Cases in_replies() {
    using enum config::ConnectionState;
    return either(where(Field::state, just(established)), where(Field::state, just(related)));
}

/// Writes one base chain, and the chains that it enters.
class BaseChainWriter {
public:
    struct Setting {
        bool has_nat = false;
        bool tracks = false;   ///< Whether the config will track connections.
        bool is_last = false;  ///< No later base chain gets its packets.
    };

    BaseChainWriter(const Firewall& firewall, const BaseChain& base, Setting setting, Reach& reach,
                    Cases& marked, Output& output)
        : firewall_(firewall),
          base_(base),
          setting_(setting),
          reach_(reach),
          marked_(marked),
          output_(output) {}

    void write(Lines& lines) { write_chain(firewall_.chains.at(base_.key), lines, true); }

    /// If set, the chain that all later rules must stand in. A nested `accept` jumps there.
    WrittenChain* sequel = nullptr;

private:
    // NOLINTBEGIN(misc-no-recursion): Reach has bounded the depth
    void write_chain(const Chain& chain, Lines& lines, bool is_base) {
        for (std::span rest{chain.rules}; !rest.empty(); rest = rest.subspan(1)) {
            const Rule& rule = rest.front();
            // `dst_before_nat` is the packet's own destination, and so is the connection's only before a
            // reply.
            const bool is_for_first_packets = rule.tests_original_destination();
            try {
                const Cases cases = as_seen_here(rule.cases);
                if (cases.empty()) {
                    output_.warn_of_caveats(rule);
                    continue;
                }
                if (!rule.unsupported.empty()) throw Unsupported(rule.unsupported);
                if (is_for_first_packets && reach_.can_reach(base_, chain, rule, in_replies()))
                    throw Unsupported("a test of the original destination that replies can reach");
                for (Line& line : lines_for(rule, cases, is_base)) output_.add(lines, rule, std::move(line));
            } catch (const Unsupported& error) {
                const Consequence consequence = reach_.consequence_of_omitting(rest, is_base && base_.drops);
                const Cases packets =
                    base_.hook == Hook::prerouting ? always : where(Field::local, just(false));
                if (output_.skip(lines, {base_, chain, rule, error.what(), consequence}, packets) &&
                    rule.enters_chain())
                    lines.back().jump = name_of(rule.argument);
            }
        }
    }

    /// Returns the config's name for a chain, and writes the chain on its first use. A chain that tests the
    /// DSCP is written again after each rule that sets the DSCP, because its tests may now be refused.
    std::string name_of(const std::string& key) {
        std::string& known = names_[{key, reach_.of_chain(key).reads_dscp ? marked_.size() : 0}];
        if (!known.empty()) return known;
        const Chain& chain = firewall_.chains.at(key);
        auto& [name, lines] = output_.add_chain(name_for(chain));
        write_chain(chain, lines, false);
        return known = name;
    }

    /// The rules that stand for `rule`.
    Lines lines_for(const Rule& rule, const Cases& cases, bool is_base) {
        check_rule(rule, cases);
        Lines matches, all;
        matches.reserve(cases.size());
        for (const Conditions& conditions : cases)
            matches.push_back(output_.line_for(rule, conditions, {base_.family, is_before_nat()}));
        if (rule.dscp) marked_.insert(marked_.end(), cases.begin(), cases.end());
        const Lines actions = actions_of(rule, is_base);
        for (const Line& action : actions) {
            for (const Line& match : matches) {
                Line& line = all.emplace_back(action);
                line.name = match.name;
                line.match = match.match;
                line.limit = match.limit;
                if (rule.tcp_mss && &action == &actions.front() && !rule.tests(Field::tcp_flags))
                    line.match.emplace_back("tcp_flags", "syn");
            }
        }
        return all;
    }

    Lines actions_of(const Rule& rule, bool is_base) {
        const Line go_on{.action = "continue"};
        Lines actions;
        if (rule.tcp_mss) actions.emplace_back(go_on).effects = {{"tcp_mss", write_tcp_mss(*rule.tcp_mss)}};
        Keys effects;
        if (rule.dscp) effects.emplace_back("dscp", std::to_string(static_cast<unsigned>(*rule.dscp)));
        const bool may_mark =
            rule.target == Target::none || (rule.target == Target::accept && setting_.is_last);
        if (rule.dscp && !may_mark) actions.emplace_back(go_on).effects = std::exchange(effects, {});
        if (rule.target == Target::reject) effects.emplace_back("reject_with", yaml_text(rule.argument));
        if (const std::optional<Addition>& addition = rule.addition)
            effects.emplace_back(addition->side == Field::src ? "add_src_to" : "add_dst_to",
                                 yaml_text(output_.name_of_set(addition->set, addition->side, {})));
        if (rule.log) effects.emplace_back("log", "true");
        if (rule.target == Target::none && effects.empty() && rule.tcp_mss) return actions;

        Line last = rule.enters_chain()              ? Line{.jump = name_of(rule.argument)}
                    : rule.target == Target::accept  ? accepting(is_base)
                    : rule.target == Target::drop    ? dropping
                    : rule.target == Target::reject  ? Line{.action = "reject"}
                    : rule.target == Target::go_back ? returning(is_base)
                                                     : go_on;
        last.effects = std::move(effects);
        actions.push_back(std::move(last));
        if (rule.target == Target::go_to && !reach_.of_chain(rule.argument).decides)
            actions.push_back(returning(is_base));
        return actions;
    }
    // NOLINTEND(misc-no-recursion)

    /// iptables and ip6tables often have chains of the same name.
    [[nodiscard]] std::string name_for(const Chain& chain) const {
        const bool needs_suffix = base_.family == Family::ipv6 && chain.name.find('6') == std::string::npos;
        return chain.name + (needs_suffix ? "-ipv6" : "");
    }

    Line accepting(bool is_base) {
        if (setting_.is_last) return forwarding;
        if (is_base) return going_back;
        if (sequel == nullptr) sequel = &output_.add_chain("after-" + firewall_.chains.at(base_.key).name);
        return {.jump = sequel->name};
    }

    Line returning(bool is_base) { return !is_base ? going_back : base_.drops ? dropping : accepting(true); }

    [[nodiscard]] bool is_before_nat() const { return setting_.has_nat && is_before(priority::dnat); }

    /// Throws Unsupported, or warns, where the place of this chain changes what `rule` means.
    void check_rule(const Rule& rule, const Cases& cases) {
        if (rule.target == Target::snat || rule.target == Target::dnat)
            throw Unsupported("a translation outside a NAT chain");
        const bool limits_destinations = rule.limit && rule.limit->per && rule.limit->per->side == Field::dst;
        if (is_before_nat() && ((rule.addition && rule.addition->side == Field::dst) ||
                                std::ranges::any_of(cases, tests_destination_in_dynamic_set)))
            throw Unsupported("a set of the destinations before NAT");
        if (limits_destinations && (is_before_nat() || (setting_.has_nat && rule.limit->rate.empty())))
            output_.warn(rule, "the limit now applies to each destination after NAT");
        if (rule.target == Target::go_to && tests_dynamic_set(cases) &&
            (rule.addition || reach_.of_chain(rule.argument).fills_sets) &&
            !reach_.of_chain(rule.argument).decides)
            throw Unsupported("a 'goto' that tests a set which its chain may fill");
        if (setting_.tracks) check_fragments(rule, cases);
        if (is_before_nat() && base_.priority == priority::dnat &&
            (rule.tests(Field::dst) || rule.tests(Field::dport)))
            output_.warn(
                rule,
                "this chain has the priority of NAT itself, and is taken to see the destination before NAT");
        if (std::ranges::any_of(cases, tests_ipv6_ah))
            output_.warn(rule, "in IPv6, rules look past an AH header, so 'ah' matches only IPv4");
    }

    [[nodiscard]] bool is_before(int step) const {
        return base_.hook == Hook::prerouting && base_.priority <= step;
    }

    /// Rewrites `cases` for a config's rules, which see a packet after `dnat` and routing.
    [[nodiscard]] Cases as_seen_here(const Cases& cases) const {
        Cases seen = both(cases, of_family(base_.family));
        if (base_.hook != Hook::prerouting) seen = both(seen, where(Field::local, just(false)));
        // Linux forwards no IPv4 packet that has one of its own addresses as the source.
        const bool drops_own_sources = base_.hook != Hook::prerouting && base_.family == Family::ipv4;
        if (drops_own_sources) seen = both(seen, where(Field::own_source, just(false)));
        for (Conditions& conditions : seen) {
            if (drops_own_sources) conditions.wanted.erase(Field::own_source);
            check(conditions);
            if (base_.hook == Hook::prerouting) continue;
            conditions.wanted.erase(Field::local);
            const auto shift = [](auto& tests) {
                for (auto& [field, values] : tests)
                    if (field == Field::ttl) values = before_lowering(values);
            };
            shift(conditions.wanted);
            shift(conditions.unwanted);
            std::erase_if(conditions.unwanted, [](const auto& test) {
                return test.second->spans.empty() && test.second->set.empty();
            });
        }
        return both(seen, always);
    }

    /// Whether Linux shows this chain the single fragments of such packets, and not reassembled datagrams.
    [[nodiscard]] bool sees_fragments(const Conditions& conditions) const {
        const auto is_untracked = [&](Family family) {
            return conditions.family().value_or(family) == family && !firewall_.tracked.contains(family);
        };
        return base_.is_on_devices || is_before(priority::defrag) || is_untracked(Family::ipv4) ||
               is_untracked(Family::ipv6);
    }

    /// A config that tracks connections judges a datagram by its first fragment alone.
    void check_fragments(const Rule& rule, const Cases& cases) {
        const bool spares = rule.target == Target::accept || rule.target == Target::go_back ||
                            rule.target == Target::go_to ||
                            (rule.target == Target::jump && reach_.of_chain(rule.argument).accepts);
        const bool may_drop = base_.drops || reach_.of_chain(base_.key).drops;
        for (const Conditions& conditions : cases) {
            if (conditions.tests(Field::length))
                output_.warn(rule,
                             "connections are tracked, so a fragmented datagram now has the length of its "
                             "first fragment");
            if (!sees_fragments(conditions)) continue;
            if (conditions.needs(Field::fragment, true) && rule.target != Target::accept)
                throw Unsupported(
                    "a test for later fragments, which get the verdict of their first because connections "
                    "are tracked");
            if (conditions.needs(Field::fragment, false) && spares && may_drop)
                output_.warn(rule,
                             "later fragments did not match this rule on Linux, and now pass with their "
                             "first because connections are tracked");
        }
    }

    void check(const Conditions& conditions) const {
        if (base_.hook == Hook::prerouting && conditions.tests(Field::out))
            throw Unsupported("a test of the outgoing interface before routing");
        if (is_before(priority::conntrack) && conditions.tests(Field::state))
            throw Unsupported("a test of the state before tracking");
        if (is_before_nat() &&
            (conditions.tests(Field::local) || conditions.tests(Field::has_dnat) ||
             conditions.tests(Field::original_dst) || conditions.tests(Field::original_dport)))
            throw Unsupported("a test of the kind of destination before NAT");
        if (setting_.has_nat && base_.hook == Hook::postrouting && base_.priority >= priority::snat &&
            (conditions.tests(Field::src) || conditions.tests(Field::sport)))
            throw Unsupported("a test of the source after NAT");
        if (!conditions.tests(Field::dscp)) return;
        // Addresses and the TTL may have changed since the mark, so they cannot tell the packets apart.
        Conditions steady = conditions;
        for (const Field field : {Field::dscp, Field::ttl, Field::dst, Field::dport}) {
            if (!setting_.has_nat && (field == Field::dst || field == Field::dport)) continue;
            steady.wanted.erase(field);
            steady.unwanted.erase(field);
        }
        if (!both({steady}, marked_).empty())
            throw Unsupported("a test of a DSCP that an earlier rule may have set");
    }

    const Firewall& firewall_;
    const BaseChain& base_;
    Setting setting_;
    Reach& reach_;
    Cases& marked_;  ///< The packets whose DSCP may have been set by now.
    Output& output_;
    std::map<std::pair<std::string, std::size_t>, std::string> names_;
};

/// The base chains that do anything, in the order in which they are written. A chain after routing that only
/// rewrites is moved ahead where that changes nothing. The filtering chain is then the last, so its rules
/// decide and count the packets.
std::vector<BaseChain> stages_of(const Firewall& firewall, Reach& reach) {
    std::vector<BaseChain> stages = firewall.bases;
    std::erase_if(stages, [&](const BaseChain& base) {
        return base.is_nat || (!base.drops && firewall.chains.at(base.key).rules.empty());
    });
    const auto rank = [&](const BaseChain& base) {
        const Effects effects = reach.of_chain(base.key);
        if (base.hook == Hook::prerouting) return 0;
        return base.drops || effects.drops || effects.observes ? 3 : effects.rewrites ? 1 : 2;
    };
    const auto is_bound_to_its_place = [&](const BaseChain& base) {
        const Effects effects = reach.of_chain(base.key);
        return rank(base) > 1 && (effects.sets_dscp || effects.reads_dscp);
    };
    if (std::ranges::count_if(stages, is_bound_to_its_place) == 0) std::ranges::stable_sort(stages, {}, rank);
    return stages;
}

/// Restricts `line` to the packets of `family`.
Line only(std::optional<Family> family, Line line) {
    if (family) line.match = {{"src", yaml_text(family == Family::ipv4 ? "0.0.0.0/0" : "::/0")}};
    return line;
}

}  // namespace

void write_filter(const Firewall& firewall, Reach& reach, Output& output) {
    const bool has_nat =
        std::ranges::any_of(output.nat, [](const Line& line) { return line.remark.empty(); });
    const std::vector<BaseChain> stages = stages_of(firewall, reach);
    const auto is_last = [&](const BaseChain& base) {
        return base.hook != Hook::prerouting &&
               std::none_of(&base + 1, stages.data() + stages.size(),
                            [&](const BaseChain& later) { return share_packets(base, later); });
    };
    // The final base chain's rules stand in the main list, unless the other family has a last chain too.
    const auto last_ones = std::ranges::count_if(stages, is_last);
    output.default_drops = last_ones != 0 && stages.back().drops;
    Lines* list = &output.rules;
    bool has_let_local_pass = false;
    const auto let_local_pass = [&] {
        if (!std::exchange(has_let_local_pass, true))
            list->push_back({.name = "for-the-router", .match = {{"local", "true"}}, .action = "forward"});
    };
    const bool tracks = has_nat || std::ranges::any_of(stages, [&](const BaseChain& base) {
                            return reach.of_chain(base.key).reads_state;
                        });
    Cases marked;
    for (const BaseChain& base : stages) {
        if (base.hook != Hook::prerouting) let_local_pass();
        const Chain& chain = firewall.chains.at(base.key);
        BaseChainWriter writer{firewall, base, {has_nat, tracks, is_last(base)}, reach, marked, output};
        if (last_ones == 1 && is_last(base)) {
            if (base.family)
                list->push_back(only(other_family(*base.family),
                                     {.name = base.family == Family::ipv4 ? "ipv6-passes" : "ipv4-passes",
                                      .action = "forward"}));
            writer.write(*list);
            continue;
        }
        auto& [name, lines] =
            output.add_chain(chain.table + '-' + chain.name + (base.family == Family::ipv6 ? "-ipv6" : ""));
        writer.write(lines);
        if (base.drops != (is_last(base) && output.default_drops))
            lines.push_back(base.drops ? dropping : forwarding);
        list->push_back(only(base.family, {.jump = name}));
        if (writer.sequel == nullptr) continue;
        list->push_back({.jump = writer.sequel->name});
        list = &writer.sequel->lines;
    }
    let_local_pass();
    if (list != &output.rules) list->push_back(output.default_drops ? dropping : forwarding);
}

}  // namespace sluice::import

// Netfilter's filtering chains as rules. A packet passes each base chain in turn, so only in the last does
// `accept` settle its fate.

#include <utility>

#include <fmt/format.h>

#include "output.hpp"
#include "reach.hpp"
#include "sluice/config/values.hpp"

namespace sluice::import {
namespace {

using packet::Family;

const Keys::value_type forward_action{"action", "forward"}, drop_action{"action", "drop"},
    return_action{"action", "return"};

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

/// Writes one base chain, and those that it enters.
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
    std::optional<std::pair<std::string, Lines&>> sequel;

private:
    // NOLINTBEGIN(misc-no-recursion): Reach has bounded the depth
    void write_chain(const Chain& chain, Lines& lines, bool is_base) {
        for (std::span rest{chain.rules}; !rest.empty(); rest = rest.subspan(1)) {
            const Rule& rule = rest.front();
            try {
                const Cases cases = as_seen_here(rule.cases);
                if (cases.empty()) {
                    output_.pass_over(lines, rule);
                    continue;
                }
                if (!rule.unsupported.empty()) throw Unsupported(rule.unsupported);
                for (const Keys& keys : keys_for(rule, cases, is_base)) output_.add(lines, chain, rule, keys);
            } catch (const Unsupported& error) {
                if (rule.enters_chain()) name_of(rule.argument);
                output_.omit(lines, rule, rule.unsupported.empty() ? error.what() : rule.unsupported,
                             reach_.consequence_of_omitting(rest, is_base && base_.drops));
            }
        }
    }

    /// Writes the chain unless that is done. One that tests the DSCP is looked at again after each new mark.
    std::string name_of(const std::string& key) {
        std::string& known = names_[{key, reach_.of_chain(key).reads_dscp ? marked_.size() : 0}];
        if (!known.empty()) return known;
        const Chain& chain = firewall_.chains.at(key);
        const auto [name, lines] = output_.add_chain(chain.name);
        write_chain(chain, lines, false);
        return known = name;
    }

    /// The rules that stand for `rule`.
    std::vector<Keys> keys_for(const Rule& rule, const Cases& cases, bool is_base) {
        if (rule.target == Target::snat || rule.target == Target::dnat)
            throw Unsupported("a translation outside a NAT chain");
        const bool before_nat = setting_.has_nat && is_before(priority::dnat);
        std::vector<Keys> matches, all;
        matches.reserve(cases.size());
        for (const Conditions& conditions : cases)
            matches.push_back(output_.keys_of(conditions, {base_.family, before_nat}));
        if (setting_.tracks) check_fragments(rule, cases);
        if (before_nat && base_.priority == priority::dnat &&
            (rule.tests(Field::dst) || rule.tests(Field::dport)))
            output_.warn(
                rule,
                "this chain has the priority of NAT itself, and is taken to see the destination before NAT");
        if (std::ranges::any_of(cases, tests_ipv6_ah))
            output_.warn(rule, "in IPv6, rules look past an AH header, so 'ah' matches only IPv4");
        if (rule.dscp) marked_.insert(marked_.end(), cases.begin(), cases.end());
        const std::vector<Keys> actions = actions_of(rule, is_base);
        if (rule.limit && matches.size() * actions.size() > 1)
            throw Unsupported("a limit on what becomes several rules");
        for (const Keys& action : actions) {
            for (const Keys& match : matches) {
                Keys& keys = all.emplace_back(match);
                if (rule.tcp_mss && &action == &actions.front() &&
                    std::ranges::count(keys, "tcp_flags", &Keys::value_type::first) == 0)
                    keys.emplace_back("tcp_flags", "syn");
                if (rule.limit)
                    keys.emplace_back(rule.limit->over ? "over_limit" : "limit", limit_text(*rule.limit));
                keys.insert(keys.end(), action.begin(), action.end());
            }
        }
        return all;
    }

    std::vector<Keys> actions_of(const Rule& rule, bool is_base) {
        const Keys::value_type go_on{"action", "continue"};
        std::vector<Keys> actions;
        if (rule.tcp_mss) {
            const bool fits = *rule.tcp_mss == config::TcpMss::fit_mtu;
            actions.push_back(
                {{"tcp_mss", fits ? "auto" : std::to_string(static_cast<unsigned>(*rule.tcp_mss))}, go_on});
        }
        Keys last;
        if (rule.dscp) last.emplace_back("dscp", std::to_string(static_cast<unsigned>(*rule.dscp)));
        if (rule.log) last.emplace_back("log", "true");
        const bool may_mark =
            rule.target == Target::none || (rule.target == Target::accept && setting_.is_last);
        if (rule.dscp && !may_mark) actions.emplace_back(std::exchange(last, {})).push_back(go_on);
        if (rule.target == Target::none && last.empty() && rule.tcp_mss) return actions;

        if (rule.target == Target::none) last.push_back(go_on);
        if (rule.target == Target::accept) last.push_back(accepting(is_base));
        if (rule.target == Target::drop) last.push_back(drop_action);
        if (rule.target == Target::reject)
            last.insert(last.end(), {{"action", "reject"}, {"reject_with", yaml_text(rule.argument)}});
        if (rule.target == Target::go_back) last.push_back(returning(is_base));
        if (rule.enters_chain()) last.emplace_back("jump", yaml_text(name_of(rule.argument)));
        actions.push_back(std::move(last));
        if (rule.target == Target::go_to) actions.push_back({returning(is_base)});
        return actions;
    }
    // NOLINTEND(misc-no-recursion)

    static std::string limit_text(const Limit& limit) {
        const bool is_usual = fmt::format("{}", config::parse_rate(limit.rate).burst) == limit.burst;
        return is_usual ? yaml_text(limit.rate)
                        : fmt::format("{{rate: {}, burst: {}}}", yaml_text(limit.rate), limit.burst);
    }

    Keys::value_type accepting(bool is_base) {
        if (setting_.is_last) return forward_action;
        if (is_base) return return_action;
        if (!sequel) sequel.emplace(output_.add_chain("after-" + firewall_.chains.at(base_.key).name));
        return {"jump", yaml_text(sequel->first)};
    }

    Keys::value_type returning(bool is_base) {
        return !is_base ? return_action : base_.drops ? drop_action : accepting(true);
    }

    [[nodiscard]] bool is_before(int step) const {
        return base_.hook == Hook::prerouting && base_.priority <= step;
    }

    /// In terms of what a config's rules see, which is a packet after `dnat` and routing.
    [[nodiscard]] Cases as_seen_here(const Cases& cases) const {
        Cases seen = both(cases, of_family(base_.family));
        if (base_.hook != Hook::prerouting) seen = both(seen, where(Field::local, just(false)));
        for (Conditions& conditions : seen) {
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
        if (setting_.has_nat && is_before(priority::dnat) &&
            (conditions.tests(Field::local) || conditions.tests(Field::has_dnat)))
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

/// The base chains that do anything. Those after routing that only mark come early if that changes nothing,
/// so that the one which filters is the last, and its rules are the ones that count the packets.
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

Keys only(std::optional<Family> family, const Keys::value_type& action) {
    if (!family) return {action};
    return {{"src", yaml_text(family == Family::ipv4 ? "0.0.0.0/0" : "::/0")}, action};
}

}  // namespace

void write_filter(const Firewall& firewall, bool has_nat, Output& output) {
    Reach reach{firewall};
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
            output.add(*list, "for-the-router", {{"local", "true"}, forward_action});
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
            if (base.family == Family::ipv4)
                output.add(*list, "ipv6-passes", only(Family::ipv6, forward_action));
            if (base.family == Family::ipv6)
                output.add(*list, "ipv4-passes", only(Family::ipv4, forward_action));
            writer.write(*list);
            continue;
        }
        const auto [name, lines] =
            output.add_chain(chain.table + '-' + chain.name + (base.family == Family::ipv6 ? "-ipv6" : ""));
        writer.write(lines);
        if (base.drops != (is_last(base) && output.default_drops))
            output.add(lines, name + " policy", {base.drops ? drop_action : forward_action});
        output.add(*list, "to " + name, only(base.family, {"jump", yaml_text(name)}));
        if (!writer.sequel) continue;
        output.add(*list, "to " + writer.sequel->first, {{"jump", yaml_text(writer.sequel->first)}});
        list = &writer.sequel->second;
    }
    let_local_pass();
    if (list != &output.rules)
        output.add(*list, "policy", {output.default_drops ? drop_action : forward_action});
}

}  // namespace sluice::import

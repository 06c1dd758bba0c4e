// Netfilter's NAT chains as one list, in which the first entry of each kind that matches holds.

#include <fmt/format.h>
#include <fmt/ranges.h>

#include "field_text.hpp"
#include "output.hpp"
#include "sluice/config/limits.hpp"

namespace sluice::import {
namespace {

/// A `nat` entry cannot test TCP's flags or ICMP's type. Nearly all connections open with a SYN or an echo
/// request, so the test is settled for those packets. Returns whether there was such a test.
bool settle_for_usual_openers(Cases& cases) {
    constexpr Number syn = 2, echo_request = 8, echo_request6 = 128;
    bool has_settled = false;
    Cases settled;
    for (const Conditions& conditions : cases) {
        Cases usual{conditions};
        for (const auto& [field, value] :
             {std::pair{Field::tcp_flags, syn},
              {Field::icmp_type,
               conditions.family() == packet::Family::ipv6 ? echo_request6 : echo_request}}) {
            if (!conditions.tests(field)) continue;
            has_settled = true;
            usual = both(usual, where(field, just(value)));
            for (Conditions& each : usual) each.wanted.erase(field);
        }
        settled.insert(settled.end(), usual.begin(), usual.end());
    }
    cases = std::move(settled);
    return has_settled;
}

/// Only a connection's first packet meets a NAT chain, and the router's own packets do not concern a config.
Cases first_packets(Hook hook) {
    const Cases first = both(both(where(Field::state, just(config::ConnectionState::unanswered)),
                                  where(Field::own_source, just(false))),
                             with_transport_header());
    return hook == Hook::postrouting ? both(first, where(Field::local, just(false))) : first;
}

/// Rewrites `cases` for a `nat` entry.
Cases for_first_packets(const Cases& cases, Hook hook) {
    Cases kept = both(cases, first_packets(hook));
    if (tests_dynamic_set(kept)) throw Unsupported("a translation that depends on a set that rules fill");
    for (Conditions& conditions : kept) {
        conditions.wanted.erase(Field::state);
        conditions.wanted.erase(Field::own_source);
        conditions.wanted.erase(Field::fragment);
        if (hook == Hook::postrouting) conditions.wanted.erase(Field::local);
        for (const Field field :
             {Field::has_dnat, Field::original_dst, Field::original_dport, Field::reverse_path,
              Field::icmp_code, Field::dscp, Field::length, Field::ttl})
            if (conditions.tests(field))
                throw Unsupported(
                    "a translation that depends on more than interfaces, addresses, protocols and ports");
        if (hook == Hook::prerouting && conditions.tests(Field::out))
            throw Unsupported("a test of the outgoing interface before routing");
    }
    return kept;
}

void check_new_port(const Conditions& conditions) {
    const auto is_tcp_or_udp = [](const Span& span) {
        return span.low == span.high && (span.low == static_cast<Number>(packet::Protocol::tcp) ||
                                         span.low == static_cast<Number>(packet::Protocol::udp));
    };
    const auto protocols = conditions.wanted.find(Field::proto);
    if (protocols == conditions.wanted.end() ? !conditions.wanted.contains(Field::dport)
                                             : !std::ranges::all_of(protocols->second->spans, is_tcp_or_udp))
        throw Unsupported("a new port for other protocols than tcp and udp");
}

class NatWriter {
public:
    NatWriter(const Firewall& firewall, Output& output) : firewall_(firewall), output_(output) {}

    /// With `is_last`, no later base chain gets the packets that `base` accepts.
    void write(const BaseChain& base, bool is_last) {
        base_ = &base;
        is_last_ = is_last;
        not_accepted_ = always;
        walk(firewall_.chains.at(base.key), of_family(base.family), 0);
    }

    [[nodiscard]] bool has_dnat() const { return !after_dnat_.empty(); }

private:
    [[nodiscard]] bool is_dnat() const { return base_->hook == Hook::prerouting; }

    // NOLINTBEGIN(misc-no-recursion): config::limits::chain_depth bounds it
    /// `here` are the packets that enter the chain.
    void walk(const Chain& chain, Cases here, std::size_t depth) {
        for (const Rule& rule : chain.rules) {
            if (++steps_ > config::limits::nat_entries * 4 || depth > config::limits::chain_depth)
                throw InputError(rule.origin->where,
                                 "the NAT chains loop, or are too deep or too long for one list");
            try {
                take(rule, here, depth);
            } catch (const Unsupported& error) {
                output_.skip(output_.nat, {*base_, chain, rule, error.what(), consequence_of(rule)},
                             first_packets(base_->hook));
            }
        }
    }

    /// Writes one rule, and takes from `here` the packets that leave the chain at it.
    void take(const Rule& rule, Cases& here, std::size_t depth) {
        Cases own =
            for_first_packets(rule.target == Target::snat ? without_has_dnat(rule) : rule.cases, base_->hook);
        if (settle_for_usual_openers(own) && !(rule.tcp_mss && rule.target == Target::none))
            output_.warn(rule,
                         "a translation cannot depend on TCP flags or ICMP types, so every connection is now "
                         "treated as if it opened with a SYN or an echo request");
        const Cases matching = both(both(here, not_accepted_), own);
        if (matching.empty()) return;
        if (!rule.unsupported.empty()) throw Unsupported(rule.unsupported);
        if (rule.dscp || rule.addition || (rule.limit && rule.target != Target::none))
            throw Unsupported("limits, and changes to the DSCP or to sets, in a NAT chain");
        output_.warn_of_caveats(rule);
        if (rule.log || rule.tcp_mss) add_head_rule(rule, matching);
        if (rule.target == Target::accept && !is_last_) {
            not_accepted_ = both(not_accepted_, negated(both(here, own)));
        } else if (rule.target == Target::accept ||
                   (rule.target == Target::go_back && depth == 0 && is_last_)) {
            add(rule, matching, "none");
        } else if (rule.target == Target::go_back || rule.enters_chain()) {
            const Cases after = rule.target == Target::jump ? here : both(here, negated(own));
            if (rule.enters_chain()) walk(firewall_.chains.at(rule.argument), matching, depth + 1);
            here = after;
        } else if (rule.target != Target::none) {
            translate(rule, matching);
        }
    }
    // NOLINTEND(misc-no-recursion)

    static Consequence consequence_of(const Rule& rule) {
        const auto is = [&](auto... targets) { return ((rule.target == targets) || ...); };
        if (is(Target::drop, Target::reject)) return {.more = true};
        if (is(Target::snat, Target::dnat)) return {.less = true, .translation = true};
        if (is(Target::none, Target::annotate, Target::mark) && !rule.addition && !rule.changes_sets)
            return {.marks = is(Target::mark)};
        return {.more = true, .less = true, .translation = true};
    }

    /// An `snat` entry cannot test `has_dnat`, so it tests for the destinations that `dnat` entries give.
    Cases without_has_dnat(const Rule& rule) {
        Cases cases;
        for (Conditions conditions : rule.cases) {
            const bool needs_dnat = conditions.needs(Field::has_dnat, true);
            if (needs_dnat) {
                conditions.wanted.erase(Field::has_dnat);
                output_.warn(rule,
                             "this now also translates connections that were addressed straight to the inner "
                             "host and port of a port forward");
            }
            std::ranges::move(both({conditions}, needs_dnat ? after_dnat_ : always),
                              std::back_inserter(cases));
        }
        return cases;
    }

    void note_dnat(const Rule& rule, const Cases& matching) {
        for (Conditions conditions : matching) {
            for (const Field field : {Field::dst, Field::local, Field::dport}) {
                if (field == Field::dport && rule.ports.empty()) continue;
                conditions.wanted.erase(field);
                conditions.unwanted.erase(field);
            }
            std::ranges::move(both({conditions}, rule.translated), std::back_inserter(after_dnat_));
        }
    }

    /// A `nat` entry cannot log or lower the MSS, so a rule at the head of the main list does.
    void add_head_rule(const Rule& rule, const Cases& matching) {
        if (rule.tcp_mss && (rule.log || rule.limit))
            throw Unsupported("a change to the MSS with a log or a limit, in a NAT chain");
        Cases first = both(matching, where(Field::state, just(config::ConnectionState::unanswered)));
        if (!is_dnat()) first = both(first, where(Field::local, just(false)));
        for (const Conditions& conditions : first) {
            Line line = output_.line_for(rule, conditions, {.before_nat = is_dnat()});
            line.action = "continue";
            if (rule.tcp_mss) line.match.emplace_back("tcp_flags", "syn");
            line.effects.emplace_back(rule.log ? "log" : "tcp_mss",
                                      rule.tcp_mss ? write_tcp_mss(*rule.tcp_mss) : "true");
            output_.add(output_.rules, rule, std::move(line));
        }
        output_.warn(
            rule,
            "this rule of a NAT chain is now among the first rules, so it also gets new packets that an "
            "earlier rule translated or dropped");
    }

    void translate(const Rule& rule, const Cases& matching) {
        if (rule.target != (is_dnat() ? Target::dnat : Target::snat))
            throw Unsupported("a verdict other than a translation in a NAT chain");
        std::vector<std::string> words;
        words.reserve(rule.hosts.size());
        for (const std::string& host : rule.hosts) words.push_back(yaml_text(host));
        if (is_dnat() && !rule.ports.empty()) std::ranges::for_each(matching, check_new_port);
        add(rule, matching,
            words.empty()       ? "masquerade"
            : words.size() == 1 ? words[0]
                                : fmt::format("[{}]", fmt::join(words, ", ")));
        if (is_dnat()) note_dnat(rule, matching);
    }

    void add(const Rule& rule, const Cases& matching, const std::string& translation) {
        Lines entries;
        entries.reserve(matching.size());
        // An entry with an address matches only that family.
        for (const Conditions& conditions : matching)
            entries.push_back(output_.line_for(rule, conditions,
                                               {rule.hosts.empty() ? std::nullopt : conditions.family()}));
        for (Line& entry : entries) {
            entry.effects = {{is_dnat() ? "dnat" : "snat", translation}};
            if (!is_dnat() && !rule.ports.empty()) entry.effects.emplace_back("ports", rule.ports);
            output_.add(output_.nat, rule, std::move(entry));
        }
    }

    const Firewall& firewall_;
    Output& output_;
    const BaseChain* base_ = nullptr;
    bool is_last_ = false;
    Cases not_accepted_;
    Cases after_dnat_;  ///< The packets that `dnat` may have translated. These cases may overlap.
    std::size_t steps_ = 0;
};

}  // namespace

void write_nat(const Firewall& firewall, Output& output) {
    NatWriter writer{firewall, output};
    for (auto base = firewall.bases.begin(); base != firewall.bases.end(); ++base) {
        if (!base->is_nat) continue;
        if (base->drops || base->hook == Hook::forward)
            throw InputError("chain " + quote(base->key) +
                             " is for NAT, and cannot drop or stand in the forward hook");
        writer.write(*base, std::none_of(base + 1, firewall.bases.end(), [&](const BaseChain& later) {
            return later.is_nat && later.hook == base->hook && share_packets(*base, later) &&
                   !firewall.chains.at(later.key).rules.empty();
        }));
    }
    if (!writer.has_dnat()) return;
    output.nat.push_back(
        {.remark = "Linux has no hairpin NAT. Remove this, and port forwards also work from inside."});
    output.nat.push_back({.name = "no-hairpin", .effects = {{"snat", "none"}}});
}

}  // namespace sluice::import

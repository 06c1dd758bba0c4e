// Netfilter's NAT chains as one list, in which the first entry of each kind that matches holds.

#include <fmt/format.h>

#include "field_text.hpp"
#include "output.hpp"
#include "sluice/config/limits.hpp"

namespace sluice::import {
namespace {

/// Only a connection's first packet meets these chains, and the router's own packets are no concern.
Cases for_first_packets(const Cases& cases, Hook hook) {
    Cases kept = both(cases, both(where(Field::state, just(config::ConnectionState::unanswered)),
                                  where(Field::own_source, just(false))));
    kept = both(kept, with_transport_header());
    if (hook == Hook::postrouting) kept = both(kept, where(Field::local, just(false)));
    for (Conditions& conditions : kept) {
        conditions.wanted.erase(Field::state);
        conditions.wanted.erase(Field::own_source);
        conditions.wanted.erase(Field::fragment);
        if (hook == Hook::postrouting) conditions.wanted.erase(Field::local);
        for (const Field field : {Field::has_dnat, Field::icmp_type, Field::icmp_code, Field::tcp_flags,
                                  Field::dscp, Field::length, Field::ttl})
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

    /// With `is_last`, no later base chain gets the packets that this one accepts.
    void write(const BaseChain& base, bool is_last) {
        hook_ = base.hook;
        is_last_ = is_last;
        not_accepted_ = always;
        walk(firewall_.chains.at(base.key), of_family(base.family), 0);
    }

    [[nodiscard]] bool has_dnat() const { return has_dnat_; }

private:
    // NOLINTBEGIN(misc-no-recursion): config::limits::chain_depth bounds it
    /// `here` are the packets that enter the chain.
    void walk(const Chain& chain, Cases here, std::size_t depth) {
        for (const Rule& rule : chain.rules) {
            if (++steps_ > config::limits::nat_entries * 4 || depth > config::limits::chain_depth)
                throw InputError(rule.origin->where,
                                 "the NAT chains loop, or are too deep or too long for one list");
            try {
                const Cases own = for_first_packets(rule.cases, hook_);
                const Cases matching = both(both(here, not_accepted_), own);
                if (matching.empty()) {
                    output_.pass_over(output_.nat, rule);
                    continue;
                }
                if (!rule.unsupported.empty()) throw Unsupported(rule.unsupported);
                if (rule.limit || rule.log || rule.dscp || rule.tcp_mss)
                    throw Unsupported("limits, logs and marks in a NAT chain");
                output_.warn_of_caveats(rule);
                if (rule.target == Target::accept && !is_last_) {
                    not_accepted_ = both(not_accepted_, negated(both(here, own)));
                } else if (rule.target == Target::go_back && depth == 0 && is_last_) {
                    add(chain, rule, matching, "none");
                } else if (rule.target == Target::go_back || rule.enters_chain()) {
                    const Cases after = rule.target == Target::jump ? here : both(here, negated(own));
                    if (rule.enters_chain()) walk(firewall_.chains.at(rule.argument), matching, depth + 1);
                    here = after;
                } else if (rule.target != Target::none) {
                    translate(chain, rule, matching);
                }
            } catch (const Unsupported& error) {
                output_.omit(output_.nat, rule, rule.unsupported.empty() ? error.what() : rule.unsupported,
                             consequence_of(rule));
            }
        }
    }
    // NOLINTEND(misc-no-recursion)

    static std::string consequence_of(const Rule& rule) {
        if (rule.target == Target::none || rule.target == Target::annotate) return "the same traffic passes";
        if (rule.target == Target::drop || rule.target == Target::reject) return "more traffic passes";
        if (rule.target == Target::snat || rule.target == Target::dnat)
            return "its packets are not translated, so less traffic passes";
        return "other packets are translated, so more or less traffic may pass";
    }

    void translate(const Chain& chain, const Rule& rule, const Cases& matching) {
        if (rule.target == Target::accept) return add(chain, rule, matching, "none");
        if (rule.target != (hook_ == Hook::prerouting ? Target::dnat : Target::snat))
            throw Unsupported("this verdict in a NAT chain");
        if (!packet::IpAddress::parse(rule.argument) && rule.target == Target::dnat)
            std::ranges::for_each(matching, check_new_port);
        add(chain, rule, matching, rule.argument);
        has_dnat_ |= rule.target == Target::dnat;
    }

    void add(const Chain& chain, const Rule& rule, const Cases& matching, const std::string& translation) {
        // An entry with an address matches only that family.
        const bool has_address = translation != "none" && translation != "masquerade";
        std::vector<Keys> entries;
        entries.reserve(matching.size());
        for (const Conditions& conditions : matching)
            entries.push_back(
                output_.keys_of(conditions, {has_address ? conditions.family() : std::nullopt}));
        for (Keys& keys : entries) {
            keys.emplace_back(hook_ == Hook::prerouting ? "dnat" : "snat", yaml_text(translation));
            output_.add(output_.nat, chain, rule, keys);
        }
    }

    const Firewall& firewall_;
    Output& output_;
    Hook hook_{};
    bool is_last_ = false;
    bool has_dnat_ = false;
    Cases not_accepted_;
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
    output.nat.emplace_back(
        "# Linux translates no source unasked. Without this, port forwards also work from inside.");
    output.add(output.nat, "no-hairpin", {{"snat", "none"}});
}

}  // namespace sluice::import

#pragma once

#include <map>
#include <set>

#include "linear_oracle.hpp"

namespace sluice::test {

/// What rules remember between packets, kept in the plainest way. No table is ever full, and no connection
/// ends.
class RuleState {
public:
    using Time = std::chrono::nanoseconds;

    void add(const std::string& set, const packet::Prefix& prefix, config::Timeout timeout) {
        Time& expiry = sets[set][prefix];
        expiry = std::max(expiry, timeout == config::no_timeout ? Time::max() : now + timeout);
    }

    /// Whether a packet that matches the rule's fields also passes its live tests. If so, it makes the rule's
    /// additions.
    bool meet(const config::Config& config, const config::Rule& rule, const packet::FlowKey& key,
              unsigned length) {
        for (const config::SetTest& test : rule.set_tests)
            if (is_listed(test, test.side == config::Side::src ? key.src() : key.dst()) == test.negated)
                return false;
        if (const auto& limit = rule.connection_limit) {
            std::set<std::string>& seen = seen_[{rule.name, host_of(key, limit->per)}];
            seen.insert(describe(key));
            if ((seen.size() > limit->count) != limit->over) return false;
        }
        if (rule.limit && take_tokens(rule, key, length) == rule.limit->over) return false;
        for (const auto& [side, set] : rule.additions) {
            const packet::IpAddress address = side == config::Side::src ? key.src() : key.dst();
            add(set, {address, static_cast<std::uint8_t>(address.bits())},
                config.dynamic_sets.at(set).timeout);
        }
        return true;
    }

    /// Call it after each packet. A flow that was dropped has no connection for a rule to count later.
    void finish(const packet::FlowKey& key, bool is_forwarded) {
        if (is_forwarded) connections_.insert(describe(key));
        if (connections_.contains(describe(key))) return;
        for (auto& [host, seen] : seen_) seen.erase(describe(key));
    }

    Time now{};
    std::map<std::string, std::map<packet::Prefix, Time>> sets;

private:
    using RuleAndHost = std::pair<std::string, packet::Prefix>;

    static packet::Prefix host_of(const packet::FlowKey& key, const std::optional<config::PerHost>& per) {
        if (!per) return {};
        const packet::IpAddress address = per->side == config::Side::src ? key.src() : key.dst();
        return packet::Prefix{address, per->prefix[address.family == packet::Family::ipv6]}.network();
    }

    bool is_listed(const config::SetTest& test, const packet::IpAddress& address) {
        for (const std::string& set : test.dynamic)
            for (const auto& [prefix, expiry] : sets[set])
                if (expiry > now && prefix.contains(address)) return true;
        return std::ranges::any_of(test.others.prefixes(),
                                   [&](const auto& each) { return each.contains(address); });
    }

    bool take_tokens(const config::Rule& rule, const packet::FlowKey& key, unsigned length) {
        const config::Rate& rate = rule.limit->rate;
        auto& [tokens, then] =
            buckets_.try_emplace({rule.name, host_of(key, rule.limit->per)}, rate.burst, now).first->second;
        tokens = std::min(rate.burst,
                          tokens + std::chrono::duration<double>{now - then}.count() * rate.per_second);
        then = now;
        const double cost = rate.unit == config::Rate::Unit::bytes ? length : 1;
        if (tokens < cost - 1e-6) return false;
        tokens -= cost;
        return true;
    }

    std::map<RuleAndHost, std::pair<double, Time>> buckets_;
    std::map<RuleAndHost, std::set<std::string>> seen_;
    std::set<std::string> connections_;
};

}  // namespace sluice::test

#pragma once

#include "rule_parts.hpp"

namespace sluice::import {

/// An iptables match that keeps state: `limit`, `hashlimit`, `connlimit`, `statistic` or `recent`. Its
/// options may come in any order, so they are collected first.
class StatefulMatch {
public:
    static bool is_one(std::string_view module);
    explicit StatefulMatch(std::string module) : module_(std::move(module)) {}

    /// How many values follow `option`, or nothing if it is not an option of this match.
    [[nodiscard]] std::optional<int> values_after(std::string_view option) const;
    void set(const std::string& option, const std::string& value, bool is_negated);
    /// Throws InputError.
    void add_to(RuleParts& parts, packet::Family family) const;

private:
    [[nodiscard]] bool has(const std::string& option) const { return options_.contains(option); }
    [[nodiscard]] std::string value(const std::string& option, const std::string& otherwise = "") const;
    [[nodiscard]] std::optional<std::uint32_t> number(const std::string& option, std::uint32_t most) const;

    [[nodiscard]] Limit limit() const;
    [[nodiscard]] Limit hashlimit(RuleParts& parts, packet::Family family) const;
    [[nodiscard]] Limit connlimit(const RuleParts& parts, packet::Family family) const;
    [[nodiscard]] double share() const;
    void add_recent(RuleParts& parts) const;

    std::string module_;
    std::map<std::string, std::string> options_;
    bool is_negated_ = false;
};

}  // namespace sluice::import

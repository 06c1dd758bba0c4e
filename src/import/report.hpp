#pragma once

#include "reach.hpp"

namespace sluice::import {

/// At most `longest` bytes of `text`, made printable.
std::string shortened(std::string_view text, std::size_t longest);

/// Collects remarks about rules, and reports all rules with the same remark in one line.
class Report {
public:
    void add(const Rule& rule, const std::string& remark, const Consequence& consequence = {});

    /// The remarks in the order of the dump, each with the place of its first rule and a count of the others.
    /// With `quotes_rule`, a first rule that has no line number is also quoted.
    [[nodiscard]] std::vector<Omission> grouped(bool quotes_rule) const;

private:
    struct Group {
        std::size_t order = 0;
        const Origin* first = nullptr;
        std::set<const Origin*> origins;
        Consequence consequence;
    };

    std::map<std::string, Group> groups_;
};

}  // namespace sluice::import

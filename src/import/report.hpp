#pragma once

#include "reach.hpp"

namespace sluice::import {

/// Collects remarks about rules, and reports all rules with the same remark in one line.
class Report {
public:
    void add(const Rule& rule, const std::string& remark, const Consequence& consequence = {});

    /// The remarks in the order of the dump, each with the place of its first rule and a count of the others.
    [[nodiscard]] std::vector<Omission> grouped() const;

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

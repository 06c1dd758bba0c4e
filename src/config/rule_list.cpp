#include <algorithm>
#include <unordered_map>

#include <fmt/format.h>

#include "sections.hpp"
#include "sluice/config/limits.hpp"

namespace sluice::config {
namespace {

/// Hands out names that differ from each other and from those that the user chose.
class RuleNames {
public:
    explicit RuleNames(const std::vector<RuleEntry>& entries) {
        for (const RuleEntry& entry : entries) {
            if (!entry.named) continue;
            const auto [first, fresh] = taken_.emplace(entry.rule.name, Use{.line = entry.rule.where.line});
            if (fresh) continue;
            throw InputError(entry.rule.where,
                             fmt::format("the rule name {} is used twice (first on line {})",
                                         quote(entry.rule.name), first->second.line));
        }
    }

    /// `wanted`, or else the first of `wanted#2`, `wanted#3` and so on that is free.
    std::string unique(const std::string& wanted) {
        const auto [first, fresh] = taken_.try_emplace(wanted);
        if (fresh) return wanted;
        for (std::uint32_t& copies = first->second.copies;;) {
            std::string name = fmt::format("{}#{}", wanted, ++copies);
            if (taken_.try_emplace(name).second) return name;
        }
    }

private:
    struct Use {
        std::uint32_t line = 0;
        std::uint32_t copies = 1;
    };

    std::unordered_map<std::string, Use> taken_;
};

}  // namespace

std::vector<Rule> list_rules(const std::vector<RuleEntry>& entries) {
    RuleNames names(entries);
    std::size_t patterns = 0;
    std::vector<Rule> rules;
    for (const RuleEntry& entry : entries) {
        const std::string label = entry.named ? entry.rule.name : names.unique(entry.rule.name);
        if (entry.rule.payload && ++patterns > limits::patterns)
            throw InputError(entry.rule.where,
                             fmt::format("more than the limit of {} payload patterns", limits::patterns));
        if (!entry.file) {
            rules.emplace_back(entry.rule).name = label;
            continue;
        }
        for (const RuleFile::Filter& filter : entry.file->filters) {
            Rule& rule = rules.emplace_back(entry.rule);
            rule.name = names.unique(fmt::format("{}:{}", label, filter.line));
            rule.where = {entry.file->file, filter.line};
            rule.from_rule_file = true;
            for_each_match_field([&](const auto& field) {
                if (field.in_rule_files) rule.match.*field.member = filter.match.*field.member;
            });
        }
    }
    return rules;
}

}  // namespace sluice::config

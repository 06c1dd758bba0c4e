#include "report.hpp"

#include <fmt/format.h>
#include <fmt/ranges.h>

namespace sluice::import {
namespace {

/// As in ", on lines 4-9, 12", or nothing unless all of `origins` are lines in the file of `first`.
std::string other_lines(const Origin* first, const std::set<const Origin*>& origins) {
    constexpr std::size_t most_ranges = 8;
    std::set<std::uint32_t> numbers;
    for (const Origin* origin : origins) {
        if (origin->where.line == 0 || origin->where.file != first->where.file) return "";
        if (origin != first) numbers.insert(origin->where.line);
    }
    std::vector<std::string> ranges;
    for (const std::uint32_t low : numbers) {
        if (numbers.contains(low - 1)) continue;
        std::uint32_t high = low;
        while (numbers.contains(high + 1)) ++high;
        ranges.push_back(ranges.size() == most_ranges ? "..."
                         : low == high                ? std::to_string(low)
                                                      : fmt::format("{}-{}", low, high));
        if (ranges.size() > most_ranges) break;
    }
    return fmt::format(", on line{} {}", numbers.size() == 1 ? "" : "s", fmt::join(ranges, ", "));
}

}  // namespace

std::string shortened(std::string_view text, std::size_t longest) {
    return printable(text.substr(0, longest)) + (text.size() > longest ? "..." : "");
}

void Report::add(const Rule& rule, const std::string& remark, const Consequence& consequence) {
    const Origin* origin = rule.origin.get();
    Group& group = groups_.try_emplace(remark, Group{groups_.size(), origin}).first->second;
    if (origin->where.file == group.first->where.file && origin->where.line < group.first->where.line)
        group.first = origin;
    group.origins.insert(origin);
    group.consequence |= consequence;
}

std::vector<Omission> Report::grouped(bool quotes_rule) const {
    constexpr std::size_t longest_quote = 120;
    std::map<std::pair<std::uint32_t, std::size_t>, Omission> in_order;
    for (const auto& [remark, group] : groups_) {
        const std::size_t others = group.origins.size() - 1;
        std::string text = remark_at(group.first->where, printable(remark));
        if (quotes_rule && group.first->where.line == 0)
            text += ", as in `" + shortened(group.first->text, longest_quote) + '`';
        if (others != 0)
            text += fmt::format(" (and {} more rule{}{})", others, others == 1 ? "" : "s",
                                other_lines(group.first, group.origins));
        in_order[{group.first->where.line, group.order}] = {
            text, fmt::format("without {}, {}", others == 0 ? "this rule" : "these rules",
                              group.consequence.text())};
    }
    std::vector<Omission> all;
    all.reserve(in_order.size());
    for (auto& [order, omission] : in_order) all.push_back(std::move(omission));
    return all;
}

}  // namespace sluice::import

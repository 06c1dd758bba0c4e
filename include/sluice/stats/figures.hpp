#pragma once

#include <optional>
#include <span>
#include <string>
#include <variant>
#include <vector>

#include "sluice/stats/report.hpp"

/// A report as named values, which is all that JSON, metrics and telemetry know of it besides the drop
/// reasons. They are the rows of counters/table.hpp, and the settings, sums and ratios that go with them.
namespace sluice::stats {

struct Figure {
    counters::Names names;  ///< An output for which it has no name leaves it out.
    std::variant<std::uint64_t, double, bool, std::string, std::nullptr_t> value;
};
using Figures = std::vector<Figure>;

/// Those of the router as a whole.
Figures router_figures(const Report& report);

/// One policy, worker, port, VLAN or rule.
struct Item {
    std::optional<std::string> name;  ///< Without one, it goes by its position.
    Figures figures;
};

struct List {
    std::string_view name;   ///< Its JSON field and telemetry command.
    std::string_view label;  ///< The metric label that tells its items apart.
    /// The items to report. `max_rules` is as for reported_rules().
    std::vector<std::size_t> (*positions)(const Report& report, std::size_t max_rules);
    Item (*item)(const Report& report, std::size_t position);
};

std::span<const List> lists();

struct ListedCounter {
    std::string name;  ///< Its path in the JSON.
    std::uint64_t value = 0;
    bool is_gauge = false;
};

/// The counters that the text summary and `top` have no column for. The order depends only on the ports.
std::vector<ListedCounter> listed_counters(const counters::Totals& totals);

}  // namespace sluice::stats

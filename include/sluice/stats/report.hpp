#pragma once

#include <chrono>
#include <functional>
#include <limits>
#include <optional>
#include <string>
#include <vector>

#include "sluice/counters/totals.hpp"
#include "sluice/host/report.hpp"
#include "sluice/text/numbers.hpp"

namespace sluice::stats {

struct ReloadRecord {
    std::uint64_t applied = 0;
    std::uint64_t refused = 0;
    std::chrono::duration<double> last_duration{};  ///< Of the last one applied.
    std::optional<std::string> last_refusal;        ///< Unset once a later reload is applied.
};

/// Hits per lookup, by policy.
using HitRates = std::map<std::string, double>;

/// A router's state at one moment. A replay has only `totals` and `mbufs_leaked`.
struct Report {
    counters::Totals totals;
    std::optional<std::size_t> mbufs_leaked;  ///< Known once the ports are closed.
    ReloadRecord reloads;
    HitRates recent_hit_rates;  ///< Over the last few seconds that had traffic.
};

using ReportSource = std::function<Report()>;

inline constexpr std::size_t every_rule = std::numeric_limits<std::size_t>::max();

/// One line of JSON, without its newline. `max_rules` is as for reported_rules().
std::string to_json(const Report& report, std::size_t max_rules = every_rule);

/// The text summary. It ends with a newline.
std::string to_text(const Report& report);

/// Prometheus's text format. At most `stats.max_rules` rules get series: see reported_rules().
std::string to_metrics(const Report& report);

/// What `top` shows, with rates since `before` (see History::baseline). The first `rows` lines have traffic,
/// connections, drops and the busiest rules, and the user scrolls to the rest. Headings are the lines that
/// start with no space. Names come last in a line, and all else fits 80 columns.
std::string top_screen(const Report& report, const counters::Totals& before, std::size_t rows);

std::string to_json(const std::vector<host::NeighborReport>& neighbors, const config::Config& config);
std::string to_text(const std::vector<host::NeighborReport>& neighbors, const config::Config& config);

/// The policy in force, and then those that it is compared with.
std::vector<std::string> reported_policies(const config::Config& config);

/// Zeros for a policy that has not run.
counters::PolicyTotals policy_totals(const counters::Totals& totals, const std::string& policy);

/// The overall hit rate if the report has no recent one.
double recent_hit_rate(const Report& report, const std::string& policy);

/// The positions, in rising order, of at most `limit` rules: first those written in the config itself, and
/// then those from rule files that have matched the most packets.
std::vector<std::size_t> reported_rules(const counters::Totals& totals, std::size_t limit);

/// The positions of at most `limit` rules that have matched anything, the busiest first.
std::vector<std::size_t> busiest_rules(const std::vector<counters::Traffic>& rules, std::size_t limit);

const std::vector<packet::Fate>& drop_reasons();

const std::string& interface_name(const config::Config& config, packet::InterfaceId id);

}  // namespace sluice::stats

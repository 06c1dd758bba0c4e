#pragma once

#include <string>

#include "sluice/control/report.hpp"

namespace sluice::control {

/// The report in Prometheus's text format. At most `stats.max_rules` rules get series: see reported_rules().
std::string to_metrics(const Report& report);

}  // namespace sluice::control

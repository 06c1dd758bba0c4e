#pragma once

#include <string>
#include <vector>

#include "sluice/lab/flow_profile.hpp"
#include "sluice/lab/simulator.hpp"

namespace sluice::lab {

/// A chart, with what it shows and how to read it.
struct Figure {
    std::string heading;
    std::string explanation;
    std::string svg;
};

/// Runs the studies' comparisons. They take the policies and the base from `asked`, and choose their own
/// sizes. `featured` is the policy to draw attention to.
std::vector<Figure> study_caches(Simulator& simulator, const Sweep& asked, const std::string& featured);

/// Flow lengths, and concurrent flows over time.
std::vector<Figure> study_flows(const ParsedTrace& trace, const std::vector<FlowProfile>& profiles);

/// Returns a self-contained HTML page. `results` are the results of `asked`.
std::string html_report(Simulator& simulator, const std::string& trace_name, const Sweep& asked,
                        const std::vector<Result>& results);

}  // namespace sluice::lab

#pragma once

#include <memory>
#include <span>

#include "sluice/dataplane/snapshot.hpp"

namespace sluice::dataplane {

/// Keeps the counts that belong to a snapshot, those of rules, policies and inspection, past its end.
class Ledger {
public:
    /// Takes over what `old` counted in the parts that `next` does not share. No worker may still use `old`.
    /// `all` is the workers' sum now.
    void carry_over(const Snapshot& old, const Snapshot& next, const WorkerTotals& all);

    /// Sets totals.rules, .policies and .inspect; totals.all must be set.
    void report(const Snapshot& current, Totals& totals) const;

private:
    [[nodiscard]] std::vector<Traffic> rules(const Snapshot& snapshot) const;
    [[nodiscard]] std::map<std::string, PolicyTotals> policies(const Snapshot& snapshot,
                                                               const WorkerTotals& all) const;
    [[nodiscard]] InspectTotals inspect(const Snapshot& snapshot) const;

    std::vector<Traffic> rules_;
    std::map<std::string, PolicyTotals> policies_;
    InspectTotals inspect_;
    WorkerTotals at_new_cache_;
};

}  // namespace sluice::dataplane

#pragma once

#include "sluice/dataplane/snapshot.hpp"

namespace sluice::dataplane {

/// Keeps the counts that belong to a snapshot, those of rules and policies, past its end.
class Ledger {
public:
    /// Takes over what `old` counted in the parts that `next` does not share; rules are matched by name.
    /// No worker may still use `old`. `all` is the workers' sum now.
    void carry_over(const Snapshot& old, const Snapshot& next, const WorkerTotals& all);

    /// What was carried over, plus what `snapshot`, the one in force, has counted.
    [[nodiscard]] std::vector<Traffic> rules(const Snapshot& snapshot) const;
    [[nodiscard]] std::map<std::string, PolicyTotals> policies(const Snapshot& snapshot,
                                                               const WorkerTotals& all) const;

private:
    std::vector<Traffic> rules_;
    std::map<std::string, PolicyTotals> policies_;
    WorkerTotals at_new_cache_;
};

}  // namespace sluice::dataplane

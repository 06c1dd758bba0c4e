#include "sluice/lab/result.hpp"

#include <fmt/core.h>

#include "sluice/lab/miss_table.hpp"
#include "sluice/lab/oracles.hpp"

namespace sluice::lab {
namespace {

bool fit_for_router(const Experiment& experiment) {
    const cache::Design& design = experiment.design;
    return design.store == cache::StoreKind::verified && !is_oracle(design.policy) &&
           design.policy != "none" && experiment.hash <= KeyHash::xor_fold && !design.label_switching;
}

std::pair<std::uint64_t, std::size_t> misses_then_size(const Result& result) {
    const cache::Design& design = result.experiment.design;
    return {result.tally.misses, design.entries.value_or(design.bytes)};
}

}  // namespace

double Result::mean_delay() const {
    const Time total = hardware::hit_time * (tally.hits + coalesced) + hardware::lookup_time * tally.misses +
                       hardware::trade_time * tally.trades;
    return share(total.count(), lookups());
}

std::optional<double> against_lru(const Result& result, const std::vector<Result>& results) {
    for (const Result& other : results) {
        if (other.policy() == "lru" && other.tally.misses != 0 &&
            same_setting(other.experiment, result.experiment)) {
            return share(result.tally.misses, other.tally.misses) - 1;
        }
    }
    return std::nullopt;
}

const Result* recommend(const std::vector<Result>& results) {
    const Result* best = nullptr;
    for (const Result& result : results) {
        if (result.lookups() == 0 || !fit_for_router(result.experiment)) continue;
        if (best == nullptr || misses_then_size(result) < misses_then_size(*best)) best = &result;
    }
    return best;
}

std::string config_line(const Result& result) {
    const cache::Design& design = result.experiment.design;
    std::string line = "cache: {policy: " + design.policy;
    if (design.entries) {
        line += fmt::format(", entries: {}", result.shape.entries);
    } else {
        line += design.bytes % 1024 == 0 ? fmt::format(", size: {}KiB", design.bytes / 1024)
                                         : fmt::format(", size: {}", design.bytes);
    }
    if (design.ways) line += fmt::format(", ways: {}", *design.ways);
    if (result.experiment.hash != KeyHash::crc32c) line += fmt::format(", hash: {}", result.hash_name());
    return line + '}';
}

}  // namespace sluice::lab

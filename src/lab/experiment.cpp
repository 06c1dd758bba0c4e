#include "sluice/lab/experiment.hpp"

#include <algorithm>
#include <stdexcept>
#include <tuple>

#include <fmt/core.h>

#include "sluice/lab/miss_table.hpp"
#include "sluice/lab/oracles.hpp"
#include "sluice/text/input_error.hpp"

namespace sluice::lab {
namespace {

/// Replaces each experiment by one for each of `values`.
template <class Value>
void vary(std::vector<Experiment>& experiments, const std::vector<Value>& values,
          void (*set)(Experiment&, const Value&)) {
    std::vector<Experiment> varied;
    for (const Experiment& experiment : experiments) {
        for (const Value& value : values) set(varied.emplace_back(experiment), value);
    }
    experiments = std::move(varied);
}

/// Resolves `fully_associative` and drops what a Bloom filter lacks. Throws if the cache cannot be built.
void normalise(cache::Design& design) {
    if (is_bloom(design.store)) {
        design.policy = bloom_policy;
        design.ways.reset();
    }
    if (design.ways == fully_associative) {
        design.ways = 1;
        design.ways = geometry_of(design).entries;
    }
    geometry_of(design);
}

bool router_can_run(const Experiment& experiment) {
    const cache::Design& design = experiment.design;
    return design.store == cache::StoreKind::verified && !is_oracle(design.policy) &&
           design.policy != "none" && experiment.hash <= KeyHash::xor_fold && !design.label_switching;
}

std::pair<std::uint64_t, std::size_t> misses_then_size(const Result& result) {
    const cache::Design& design = result.experiment.design;
    return {result.tally.misses, design.entries.value_or(design.bytes)};
}

}  // namespace

bool same_setting(const Experiment& a, const Experiment& b) {
    const auto setting = [](const Experiment& of) {
        return std::tie(of.design.store, of.design.bytes, of.design.entries, of.design.ways, of.hash);
    };
    return setting(a) == setting(b);
}

std::vector<std::string> main_policies() {
    std::vector<std::string> names;
    for (const cache::PolicyInfo& policy : cache::policy_infos()) {
        if (!policy.variant) names.emplace_back(policy.name);
    }
    names.insert(names.end(), oracle_names.begin(), oracle_names.end());
    return names;
}

std::vector<std::string_view> simulated_policies() {
    std::vector<std::string_view> names = cache::policy_names();
    names.insert(names.end(), oracle_names.begin(), oracle_names.end());
    return names;
}

std::vector<Experiment> Sweep::experiments() const {
    std::vector<Experiment> all{base};
    if (entries.empty()) {
        vary<std::size_t>(all, sizes, [](Experiment& each, const auto& bytes) { each.design.bytes = bytes; });
    } else {
        vary<std::size_t>(all, entries,
                          [](Experiment& each, const auto& count) { each.design.entries = count; });
    }
    vary<cache::StoreKind>(all, stores,
                           [](Experiment& each, const auto& store) { each.design.store = store; });
    vary<std::optional<unsigned>>(all, ways,
                                  [](Experiment& each, const auto& count) { each.design.ways = count; });
    vary<KeyHash>(all, hashes, [](Experiment& each, const auto& hash) { each.hash = hash; });
    vary<std::string>(all, policies,
                      [](Experiment& each, const auto& policy) { each.design.policy = policy; });

    std::vector<Experiment> distinct;
    for (Experiment& experiment : all) {
        try {
            normalise(experiment.design);
        } catch (const std::invalid_argument& error) {
            throw InputError(error.what());
        }
        const auto repeats = [&](const Experiment& earlier) {
            return same_setting(earlier, experiment) && earlier.design.policy == experiment.design.policy;
        };
        if (std::none_of(distinct.begin(), distinct.end(), repeats)) distinct.push_back(experiment);
    }
    return distinct;
}

double Result::mean_delay() const {
    const Time total = hardware::hit_time * (tally.hits + coalesced) + hardware::lookup_time * tally.misses +
                       hardware::trade_time * tally.trades;
    return ratio(total.count(), lookups());
}

std::optional<double> against_lru(const Result& result, const std::vector<Result>& results) {
    for (const Result& other : results) {
        if (other.policy() == "lru" && other.tally.misses != 0 &&
            same_setting(other.experiment, result.experiment)) {
            return ratio(result.tally.misses, other.tally.misses) - 1;
        }
    }
    return std::nullopt;
}

const Result* recommend(const std::vector<Result>& results) {
    const Result* best = nullptr;
    for (const Result& result : results) {
        if (result.lookups() == 0 || !router_can_run(result.experiment)) continue;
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

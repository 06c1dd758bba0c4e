#pragma once

#include <array>
#include <memory>
#include <string_view>

#include "sluice/cache/model.hpp"
#include "sluice/lab/reuse.hpp"

/// Policies that look ahead in the trace, as bounds for those that cannot.
namespace sluice::lab {

inline constexpr std::array<std::string_view, 3> oracle_names = {"pred", "belady", "perfect"};

bool is_oracle(std::string_view policy);

/// As cache::geometry(). An oracle gets the geometry of the LRU cache that it is compared with.
cache::Geometry geometry_of(cache::Design design);

/// As cache::make_model(), with the oracles too. The model must be shown every packet of `trace`, in order,
/// with its KeyNumber as the FlowId. `reuse` must outlive it.
std::unique_ptr<cache::Model> make_simulated_cache(cache::Design design, const ParsedTrace& trace,
                                                   const Reuse& reuse);

}  // namespace sluice::lab

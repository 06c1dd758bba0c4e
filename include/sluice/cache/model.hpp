#pragma once

#include <memory>
#include <span>

#include "sluice/cache/design.hpp"

namespace sluice::cache {

/// Identifies a key: two ids are equal exactly if their keys are. The caller defines what a key is.
enum class FlowId : std::uint32_t {};

struct Lookup {
    Access access;
    FlowId flow{};
};

enum class Outcome : std::uint8_t { miss, hit, false_hit };

/// `hits + misses` is the number of look-ups.
struct Tally {
    std::uint64_t hits = 0;  ///< False ones included.
    std::uint64_t misses = 0;
    std::uint64_t false_hits = 0;  ///< Answered from another flow's entry.
    std::uint64_t mirror_bytes_read = 0;
    std::uint64_t trades = 0;  ///< Between the halves of an `hpc` set.
    /// With Design::label_switching: hits on entries that were already switching, and entries that became so.
    std::uint64_t switched_packets = 0;
    std::uint64_t setups = 0;
};

/// A cache for simulation. It runs the router's Table and policies, knows each entry's true flow, and keeps
/// no results. Except for the Bloom stores, only making one allocates.
class Model {
public:
    virtual ~Model() = default;

    /// Looks each packet up and caches a miss at once. `outcomes` gets one for each, unless it is null.
    virtual void run(std::span<const Lookup> lookups, Outcome* outcomes) = 0;

    /// The two halves of run(), for a caller whose slow path takes time. Only find() updates the tally.
    virtual Outcome find(const Lookup& lookup) = 0;
    virtual void fill(const Lookup& lookup) = 0;

    [[nodiscard]] virtual Tally tally() const = 0;
};

/// Throws as geometry() does.
std::unique_ptr<Model> make_model(const Design& design);

/// Makes a model of only the first `sets` sets of a design. Give it only flows that hash to those sets.
std::unique_ptr<Model> make_partial_model(const Design& design, std::uint32_t sets);

}  // namespace sluice::cache

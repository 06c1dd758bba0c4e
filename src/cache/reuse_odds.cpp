#include "sluice/cache/reuse_odds.hpp"

#include <bit>

namespace sluice::cache {
namespace {

/// The chance of a hit at any one age before anything is known. It counts as four observations.
constexpr float first_guess(kinds::Kind kind) {
    constexpr std::array<float, kinds::history_count> by_history = {0.2F, 0.3F, 0.45F, 0.65F};
    return kinds::has_ended(kind) ? 0.03F : by_history[static_cast<unsigned>(kinds::history_of(kind))];
}
constexpr float guess_weight = 4;

/// In sweeps of the cache. An entry reaches an age at any point of that age's period, hence the fractions.
constexpr std::array<float, kinds::age_count> age_lengths = {0.5, 1.5, 3, 6, 12, 24, 48, 128};

/// Eight steps for each doubling, read off the float's exponent and the top of its mantissa.
constexpr ReuseOdds::Worth logarithm(float hits_a_sweep) {
    const auto steps = [](float value) { return std::bit_cast<std::int32_t>(value) >> 20; };
    return std::clamp(steps(hits_a_sweep) - steps(0x1p-24F), 1, 0xff);
}

/// One kind's counts, or its worths.
using ByAge = std::array<std::uint8_t, kinds::age_count>;

/// From the oldest age down. An entry is credited with the ages to come if they are better than its own,
/// as they are for a flow that waits for a round trip or for its next tick.
constexpr ByAge worths(kinds::Kind kind, ByAge hits, ByAge survivors) {
    const float guess = first_guess(kind) * guess_weight;
    float hits_ahead = 0;
    float time_ahead = 1;
    ByAge worth{};
    for (unsigned age = kinds::age_count; age-- != 0;) {
        const float chance =
            (hits[age] + guess) / (hits[age] + survivors[age] * ReuseOdds::survivor_sampling + guess_weight);
        const float time = age_lengths[age] * (1 - chance / 2);
        const float waits = static_cast<float>(hits_ahead * time > chance * time_ahead) * (1 - chance);
        hits_ahead = chance + waits * hits_ahead;
        time_ahead = time + waits * time_ahead;
        worth[age] = logarithm(hits_ahead / time_ahead);
    }
    return worth;
}

/// A flood is of few kinds, and leaves the others without any counts.
constexpr auto unseen_worths = [] {
    std::array<ByAge, kinds::kind_count> all{};
    for (kinds::Kind kind = 0; kind < kinds::kind_count; ++kind) all[kind] = worths(kind, {}, {});
    return all;
}();

}  // namespace

ReuseOdds::ReuseOdds() {
    for (kinds::Kind kind = 0; kind < kinds::kind_count; ++kind) appraise(kind);
}

void ReuseOdds::fade() {
    for (unsigned cell = 0; cell < kinds::cell_count; ++cell) halve(cell);
}

// Inlined into code for wide vectors it would use fused multiply-add, and round otherwise than elsewhere.
[[gnu::noinline]] void ReuseOdds::appraise(kinds::Kind kind) {
    const unsigned first = kind * kinds::age_count;
    const auto hits = packet::load<ByAge>(&hits_[first]);
    const auto survivors = packet::load<ByAge>(&survivors_[first]);
    const bool unseen = (std::bit_cast<std::uint64_t>(hits) | std::bit_cast<std::uint64_t>(survivors)) == 0;
    packet::store(&worth_[first], unseen ? unseen_worths[kind] : worths(kind, hits, survivors));
}

}  // namespace sluice::cache

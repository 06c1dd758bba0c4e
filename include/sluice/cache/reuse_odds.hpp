#pragma once

#include "sluice/cache/flow_kind.hpp"

namespace sluice::cache {

/// What `adaptive` has learnt. For each kind and age it counts the entries that were hit there and those
/// that grew older, and from that works out their worth: the hits to expect for the time they take up a way.
class ReuseOdds {
public:
    /// On a logarithmic scale. Only an empty way is worth zero.
    using Worth = std::uint8_t;
    /// survived() is told of one entry in so many, which lets a byte count resolve small odds.
    static constexpr unsigned survivor_sampling = 4;

    ReuseOdds();

    void hit(kinds::Cell cell) { count(hits_, cell); }
    void survived(kinds::Cell cell) { count(survivors_, cell); }

    /// Brings one kind's worth up to date with its counts.
    void appraise(kinds::Kind kind);
    /// Halves all counts. An age that no entry reaches any more drifts back to the first guess, and so is
    /// tried again in time.
    void fade();
    [[nodiscard]] Worth worth(kinds::Cell cell) const { return worth_[cell]; }

    /// Whether many entries have passed through a kind's first cell, and none was hit at any age.
    [[nodiscard]] bool hopeless(kinds::Cell first) const {
        static_assert(kinds::age_count == sizeof(std::uint64_t));
        return packet::load<std::uint64_t>(&hits_[first]) == 0 && survivors_[first] >= 64;
    }

private:
    /// With room for kinds::vacant at every age, whose counts are never read.
    using Bytes = std::array<std::uint8_t, kinds::cell_count + kinds::age_count>;

    /// Halving both counts keeps the odds, and lets the past fade.
    void count(Bytes& counts, kinds::Cell cell) {
        if (++counts[cell] != 0xff) [[likely]]
            return;
        halve(cell);
    }

    void halve(unsigned cell) {
        hits_[cell] /= 2;
        survivors_[cell] /= 2;
    }

    Bytes hits_{};
    Bytes survivors_{};
    Bytes worth_{};
};

}  // namespace sluice::cache

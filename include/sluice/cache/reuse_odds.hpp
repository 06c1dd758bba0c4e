#pragma once

#include <array>
#include <utility>

#include "sluice/arch/least_entry.hpp"
#include "sluice/cache/flow_kind.hpp"
#include "sluice/cache/lanes.hpp"

namespace sluice::cache {

/// What `adaptive` has learnt. For each kind and age it counts the entries that were hit at that age, and the
/// entries that outlived it. From those it derives a worth: the expected hits per unit of time in the cache.
class ReuseOdds {
public:
    /// Expected hits per unit of time, on a logarithmic scale. Only an empty way is worth zero.
    using Worth = std::uint8_t;
    /// survived() is called for only one entry in this many, so that byte counters can represent small odds.
    static constexpr unsigned survivor_sampling = 4;

    ReuseOdds();

    void hit(kinds::Cell cell) { count(hits_, cell); }
    void survived(kinds::Cell cell) { count(survivors_, cell); }

    /// Brings one kind's worth up to date with its counts.
    void appraise(kinds::Kind kind);
    /// Halves all counts. An age that entries no longer reach thus returns to its initial worth, and is
    /// eventually tried again.
    void fade();
    [[nodiscard]] Worth worth(kinds::Cell cell) const { return worth_[cell]; }

    /// The least worth among `count` cells, and the position of the first cell that has it.
    [[nodiscard, gnu::always_inline]] std::pair<unsigned, Way> least_of(const kinds::Cell* cells,
                                                                        unsigned count) const {
        if (count == 32 && has_avx2()) {
            const unsigned least = has_wide_vectors() ? least_of_32(cells) : least_of_32_avx2(cells);
            return {least >> 8, least & 0xff};
        }
        const unsigned least = arch::least_entry(worth_.data(), cells, count);
        return {least >> 16, least & 0xffff};
    }

    /// These two return the least worth of 32 cells in the upper byte, and its position in the lower.
    [[nodiscard, SLUICE_WIDE_VECTORS]] std::uint16_t least_of_32(const kinds::Cell* cells) const {
        return arch::least_of_32_entries_wide(worth_.data(), cells);
    }
    [[nodiscard, SLUICE_AVX2]] std::uint16_t least_of_32_avx2(const kinds::Cell* cells) const {
        return arch::least_of_32_entries_avx2(worth_.data(), cells);
    }

    /// Whether many entries have passed through a kind's first cell, and none was hit at any age.
    [[nodiscard]] bool hopeless(kinds::Cell first) const {
        static_assert(kinds::age_count == sizeof(std::uint64_t));
        return packet::load<std::uint64_t>(&hits_[first]) == 0 && survivors_[first] >= 64;
    }

private:
    /// With room for kinds::vacant at every age, whose counts are never read.
    using Bytes = std::array<std::uint8_t, kinds::cell_count + kinds::age_count>;
    static_assert(kinds::vacant == arch::first_zero_entry);

    /// Halving both counts keeps the odds, and gives recent events more weight.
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

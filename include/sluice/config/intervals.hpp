#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <span>
#include <vector>

#include "sluice/cache/burst_mask.hpp"

namespace sluice::config {

template <class Value>
struct Range {
    Value low{};
    Value high{};

    auto operator<=>(const Range&) const = default;
};

/// A set of unsigned numbers, as sorted ranges that neither overlap nor touch.
template <class Word>
class Intervals {
public:
    /// `ranges` may overlap, and come in any order.
    explicit Intervals(std::vector<Range<Word>> ranges = {}) : ranges_(std::move(ranges)) {
        std::ranges::sort(ranges_, {}, &Range<Word>::low);
        std::size_t kept = 0;
        for (const Range<Word>& range : ranges_) {
            if (kept == 0 || (range.low != 0 && static_cast<Word>(range.low - 1) > ranges_[kept - 1].high))
                ranges_[kept++] = range;
            ranges_[kept - 1].high = std::max(ranges_[kept - 1].high, range.high);
        }
        ranges_.resize(kept);
        ranges_.shrink_to_fit();

        const unsigned bits = std::min({word_bits, 24U, static_cast<unsigned>(std::bit_width(kept)) + 6});
        shift_ = word_bits - bits;
        filter_.resize(std::size_t{1} << bits >> 6);
        for (const Range<Word>& range : ranges_) {
            for (std::size_t at = range.low >> shift_; at <= static_cast<std::size_t>(range.high >> shift_);
                 ++at)
                filter_[at / 64] |= std::uint64_t{1} << at % 64;
        }
    }

    [[nodiscard]] std::span<const Range<Word>> ranges() const { return ranges_; }

    [[nodiscard]] bool covers(Range<Word> range) const {
        const auto after = std::ranges::upper_bound(ranges_, range.low, {}, &Range<Word>::low);
        return after != ranges_.begin() && range.high <= std::prev(after)->high;
    }
    [[nodiscard]] bool covers(const Intervals& other) const {
        return std::ranges::all_of(other.ranges_, [&](Range<Word> range) { return covers(range); });
    }

    /// Of the packets in `mask`, those whose value is in the set.
    [[nodiscard]] cache::BurstMask find(const Word* values, cache::BurstMask mask) const {
        cache::BurstMask near = 0;
        cache::for_each_packet(mask, [&](std::size_t i) {
            const std::size_t at = values[i] >> shift_;
            near |= (filter_[at / 64] >> at % 64 & 1) << i;
        });
        if (near == 0) return 0;
        // All the binary searches take each step together, so that their cache misses overlap.
        std::array<std::uint32_t, cache::max_burst> first{};
        for (std::uint32_t count = ranges_.size(); count > 1; count -= count / 2) {
            cache::for_each_packet(near, [&](std::size_t i) {
                first[i] += count / 2 & -std::uint32_t{ranges_[first[i] + count / 2].low <= values[i]};
            });
        }
        cache::BurstMask found = 0;
        cache::for_each_packet(near, [&](std::size_t i) {
            const Range<Word>& range = ranges_[first[i]];
            found |= (cache::BurstMask{range.low <= values[i]} & cache::BurstMask{values[i] <= range.high})
                     << i;
        });
        return found;
    }

    bool operator==(const Intervals& other) const { return ranges_ == other.ranges_; }

private:
    static constexpr unsigned word_bits = 8 * sizeof(Word);

    std::vector<Range<Word>> ranges_;
    /// By a number's leading bits: whether any range reaches there. It spares most numbers the search.
    std::vector<std::uint64_t> filter_;
    unsigned shift_;
};

}  // namespace sluice::config

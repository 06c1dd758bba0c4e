#pragma once

#include <utility>

#include "sluice/arch/vector128.hpp"
#include "sluice/cache/policy.hpp"
#include "sluice/cache/reuse_odds.hpp"

namespace sluice::cache {

/// Evicts the entry with the fewest expected hits for the time it would stay, as learnt from the traffic.
///
/// An entry's one byte is its flow's kind and its age (flow_kind.hpp). A hit counts for that cell, and
/// starts the entry again at age 0. Each miss moves a sweep on by 16 entries and ages those that are due, so
/// time is measured in misses per entry, whatever the cache's size and the link's speed. The miss then takes
/// the way of least worth (reuse_odds.hpp), or stays out if it is itself worth less. While almost nothing
/// hits, that work is done for only one miss in four.
class Adaptive : public PolicyBase {
public:
    using PolicyBase::PolicyBase;
    using Word = kinds::Cell;
    static constexpr unsigned own_ways = 32;
    static constexpr std::size_t shared_bytes() { return sizeof(Adaptive); }
    static constexpr Word first_word(Way /*way*/) { return kinds::vacant; }

    void hit(auto set, Way way, const Access& access) {
        const Word cell = set.words[way];
        set.words[way] = kinds::after_hit(cell, access);
        odds_.hit(cell);
        ++recent_hits_;
    }

    std::optional<Way> admit(auto set, const Access& access) {
        // Ways fill in order, so the last tells if the set is full.
        const bool full = !set.empty(set.ways() - 1);
        if (passed_over() && full) return std::nullopt;
        const Word newcomer = kinds::entered(access);
        // Some always enter, or a kind that was once worthless could never show that it has changed.
        const bool on_trial = misses_ % trial_period == 0;
        if (odds_.hopeless(newcomer) && !on_trial && full) return std::nullopt;
        const auto [worth, way] = odds_.least_of(set.words, set.ways());
        if (odds_.worth(newcomer) < worth && !on_trial) return std::nullopt;
        set.words[way] = newcomer;
        return way;
    }

    void note_miss(std::span<Word> all) {
        ++misses_;
        if (passed_over()) return;
        sweep(all);
        if (misses_ % appraisal_period != 0) return;
        odds_.appraise(misses_ / appraisal_period % kinds::kind_count);
        if (misses_ % flood_period == 0) judge_flood();
        if (misses_ % fade_period == 0) odds_.fade();
    }

private:
    static constexpr unsigned stride = 16;
    static constexpr unsigned trial_period = 16;
    static constexpr unsigned appraisal_period = 16;
    static constexpr unsigned fade_period = 16'384;
    static constexpr unsigned flood_period = 4096;

    [[nodiscard]] bool passed_over() const { return flooded_ && misses_ % 4 != 0; }

    /// Turns flood mode on if few packets hit. Skipping misses itself lowers the hit rate and could keep the
    /// mode on for ever, so it is off in every eighth period.
    void judge_flood() {
        flooded_ = std::exchange(recent_hits_, 0) < flood_period / 16 && misses_ / flood_period % 8 != 0;
    }

    /// Ages the next `stride` entries. An entry of age A grows older in every 2^A-th round of the sweep.
    /// Adjacent strides are offset by one round, so that they do not all age at once.
    void sweep(std::span<Word> all) {
        const unsigned oldest_due =
            std::countr_zero((round_ + hand_ / stride) | 1U << (kinds::age_count - 1));
        const bool counted = misses_ * 0x9e3779b9 <= ~0U / ReuseOdds::survivor_sampling;
        if (all.size() - hand_ >= stride) [[likely]] {
            age_stride(&all[hand_], oldest_due, counted);
        } else {
            std::array<Word, stride> padded;
            padded.fill(kinds::vacant);
            std::copy(all.begin() + hand_, all.end(), padded.begin());
            age_stride(padded.data(), oldest_due, counted);
            std::copy_n(padded.begin(), all.size() - hand_, all.begin() + hand_);
        }
        hand_ += stride;
        if (hand_ < all.size()) return;
        hand_ = 0;
        ++round_;
    }

    void age_stride(Word* cells, unsigned oldest_due, bool counted) {
        constexpr std::int8_t oldest = kinds::age_count - 1;
        const auto before = arch::Int8x16(load_vector(cells));
        const arch::Int8x16 ages = before & oldest;
        const arch::Int8x16 due = ages < static_cast<std::int8_t>(oldest_due + 1);
        if (counted) {
            for (unsigned left = arch::sign_bits(due); left != 0; left &= left - 1)
                odds_.survived(cells[std::countr_zero(left)]);
        }
        // A true comparison is -1, so subtracting it adds one to the age.
        store_vector(cells, arch::Vector128(before - (due & (ages != oldest))));
    }

    ReuseOdds odds_;
    std::uint32_t misses_ = 0;
    std::uint32_t hand_ = 0;
    std::uint32_t recent_hits_ = 0;
    std::uint8_t round_ = 0;
    bool flooded_ = false;
};

}  // namespace sluice::cache

#pragma once

#include <utility>

#include "sluice/cache/reuse_odds.hpp"
#include "unit/cache/traffic.hpp"

namespace sluice::cache::test {

/// `adaptive` an entry at a time, with no vectors or tables. It shares only the arithmetic of ReuseOdds.
class NaiveAdaptive {
public:
    NaiveAdaptive(std::uint32_t sets, unsigned ways) : sets_(sets), ways_(ways), entries_(sets * ways) {}

    /// Whether it hits.
    bool use(const Lookup& lookup) {
        const std::span set =
            std::span{entries_}.subspan(Digest{lookup.access.hash}.set(sets_) * ways_, ways_);
        const kinds::Hint hint =
            kinds::hint_of(lookup.access.tcp_flags & 0x1f, lookup.access.ip_length >= 256);
        for (std::optional<Entry>& entry : set) {
            if (!entry || entry->flow != lookup.flow) continue;
            odds_.hit(entry->cell());
            entry = Entry{lookup.flow, kinds::kind_after_hit(entry->cell(), hint)};
            ++hits_;
            return true;
        }
        const bool passed_over = ++misses_ % 4 != 0 && flooded_;
        if (!passed_over) sweep();
        if (misses_ % 4096 == 0) flooded_ = std::exchange(hits_, 0) < 256 && misses_ % 32'768 != 0;
        if (misses_ % 16 == 0) odds_.appraise(misses_ / 16 % kinds::kind_count);
        if (misses_ % 16'384 == 0) odds_.fade();
        auto& victim =
            *std::min_element(set.begin(), set.end(), [&](auto& a, auto& b) { return worth(a) < worth(b); });
        const Entry newcomer{lookup.flow, kinds::kind_of(hint, kinds::History::fresh)};
        const bool turned_away = victim && (passed_over || odds_.hopeless(newcomer.cell()));
        if ((worth(newcomer) >= worth(victim) && !turned_away) || misses_ % 16 == 0) victim = newcomer;
        return false;
    }

private:
    struct Entry {
        FlowId flow;
        kinds::Kind kind;
        unsigned age = 0;

        [[nodiscard]] kinds::Cell cell() const { return kind * 8 + age; }
    };

    [[nodiscard]] unsigned worth(const std::optional<Entry>& entry) const {
        return entry ? odds_.worth(entry->cell()) : 0;
    }

    void sweep() {
        const std::size_t strides = (entries_.size() + 15) / 16;
        const std::size_t round = sweeps_ / strides;
        const std::size_t stride = sweeps_++ % strides;
        for (std::size_t at = stride * 16; at < std::min(stride * 16 + 16, entries_.size()); ++at) {
            std::optional<Entry>& entry = entries_[at];
            if (!entry || (round + stride) % (1U << entry->age) != 0) continue;
            if (misses_ * 0x9e3779b9 < 1U << 30) odds_.survived(entry->cell());
            entry->age = std::min(entry->age + 1, 7U);
        }
    }

    std::uint32_t sets_;
    unsigned ways_;
    std::vector<std::optional<Entry>> entries_;
    ReuseOdds odds_;
    std::uint32_t misses_ = 0;
    std::uint32_t sweeps_ = 0;
    std::uint32_t hits_ = 0;
    bool flooded_ = false;
};

}  // namespace sluice::cache::test

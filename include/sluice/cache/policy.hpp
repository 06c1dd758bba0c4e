#pragma once

#include <concepts>
#include <cstddef>
#include <optional>
#include <span>

#include "sluice/cache/access.hpp"
#include "sluice/cache/lanes.hpp"

namespace sluice::cache {

/// One set as a policy sees it. Entries never move; only their state changes.
template <class Tag, class Word, class Extra, unsigned Ways>
struct SetView {
    static constexpr unsigned fixed_ways = Ways;

    const Tag* tags;
    Word* words;
    Extra* extras;
    unsigned way_count;

    [[nodiscard]] unsigned ways() const { return Ways == any_ways ? way_count : Ways; }
    [[nodiscard]] bool empty(Way way) const { return tags[way] == 0; }

    [[nodiscard]] std::optional<Way> first_empty() const {
        const Way way = find_lane<Ways>(tags, ways(), Tag{0});
        return way == ways() ? std::nullopt : std::optional{way};
    }

    /// The first way with the least `key(way)`.
    [[nodiscard]] Way least(auto key) const {
        Way best = 0;
        auto best_key = key(0);
        for (Way way = 1; way < ways(); ++way) {
            const auto next = key(way);
            best = next < best_key ? way : best;
            best_key = next < best_key ? next : best_key;
        }
        return best;
    }
};

struct PolicySetup {
    std::size_t entries = 0;  ///< A multiple of `ways`.
    unsigned ways = 0;
    unsigned parameter = 0;  ///< From the policy's line in policies.hpp.
};

/// The defaults that each policy inherits, and may override.
struct PolicyBase {
    /// The state that each entry has. Most policies keep a rank in it: see ranks.hpp.
    using Word = std::uint16_t;
    /// State that each entry has beside its Word. An empty type takes no room.
    struct Extra {};
    static constexpr unsigned own_ways = 4;
    /// State that belongs to no entry.
    static constexpr std::size_t shared_bytes() { return 0; }
    static constexpr Word first_word(Way way) { return way; }

    explicit PolicyBase(const PolicySetup& /*setup*/) {}

    /// Called before each admit(), with the Words of the whole table.
    static void note_miss(std::span<Word> /*all*/) {}
};

/// A replacement policy. hit() notes a use of an entry. admit() is asked once for each miss: it returns
/// the way that the new flow is to take, with its state set, or nothing to leave the flow out.
template <class P>
concept Policy = std::derived_from<P, PolicyBase> && std::constructible_from<P, PolicySetup> &&
                 requires(P policy, SetView<std::uint16_t, typename P::Word, typename P::Extra, any_ways> set,
                          Access access) {
                     policy.hit(set, Way{}, access);
                     { policy.admit(set, access) } -> std::same_as<std::optional<Way>>;
                 };

}  // namespace sluice::cache

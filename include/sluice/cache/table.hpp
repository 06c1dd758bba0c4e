#pragma once

#include <type_traits>

#include "sluice/cache/policy.hpp"
#include "sluice/cache/tags.hpp"

namespace sluice::cache {

/// The bytes of replacement state that each entry has under P.
template <Policy P>
inline constexpr std::size_t state_bytes =
    sizeof(typename P::Word) + (std::is_empty_v<typename P::Extra> ? 0 : sizeof(typename P::Extra));

/// The core of every set-associative store: tags, and a policy with its state. A store keeps whatever else
/// it needs by Slot. Only the constructor allocates.
template <Policy P, class Tag, unsigned Ways>
class Table {
public:
    explicit Table(const PolicySetup& setup)
        : tags_(setup.entries, setup.ways),
          words_(setup.entries),
          extras_(std::is_empty_v<Extra> ? 0 : setup.entries),
          policy_(setup) {
        for (Slot slot = 0; slot < setup.entries; ++slot) words_[slot] = P::first_word(slot % setup.ways);
    }

    [[nodiscard]] const Tags<Tag, Ways>& tags() const { return tags_; }
    [[nodiscard]] const P& policy() const { return policy_; }

    void hit(Slot first, Way way, const Access& access) { policy_.hit(set(first), way, access); }

    /// Call this before each admit(). The two are separate so that no Access is live across this call: GCC
    /// would spill the Access by bytes and reload it by words, which stalls the CPU.
    void note_miss() { policy_.note_miss(words_); }

    /// Offers a flow to the policy. Returns its Slot, or nothing if the policy declined it.
    std::optional<Slot> admit(Home home, const Access& access) {
        const std::optional<Way> way = policy_.admit(set(home.first), access);
        if (!way) return std::nullopt;
        tags_.put(home.first + *way, home.tag);
        return home.first + *way;
    }

    void erase(Slot slot) { tags_.put(slot, 0); }

private:
    using Word = typename P::Word;
    using Extra = typename P::Extra;

    SetView<Tag, Word, Extra, Ways> set(Slot first) {
        Extra* const extras = std::is_empty_v<Extra> ? nullptr : extras_.data() + first;
        return {tags_.at(first), words_.data() + first, extras, tags_.ways()};
    }

    Tags<Tag, Ways> tags_;
    LineArray<Word> words_;
    LineArray<Extra> extras_;
    P policy_;
};

}  // namespace sluice::cache

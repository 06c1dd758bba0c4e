#pragma once

#include <new>
#include <type_traits>
#include <vector>

#include "sluice/cache/policy.hpp"

namespace sluice::cache {

/// Starts an array on a cache line, so that no set of a usual shape lies across two.
template <class T>
struct LineAllocator {
    using value_type = T;
    static constexpr std::align_val_t line{64};

    LineAllocator() = default;
    template <class U>
    explicit LineAllocator(const LineAllocator<U>& /*other*/) {}

    T* allocate(std::size_t count) { return static_cast<T*>(::operator new(count * sizeof(T), line)); }
    void deallocate(T* array, std::size_t /*count*/) { ::operator delete(array, line); }
    bool operator==(const LineAllocator&) const = default;
};

template <class T>
using LineArray = std::vector<T, LineAllocator<T>>;

/// An entry's position in the whole table, and in any array of the same shape beside it.
using Slot = std::uint32_t;

/// The bytes of replacement state that each entry has under P.
template <Policy P>
inline constexpr std::size_t state_bytes =
    sizeof(typename P::Word) + (std::is_empty_v<typename P::Extra> ? 0 : sizeof(typename P::Extra));

/// The set-associative core of every store: tags, and a policy with its state. A store keeps whatever else
/// it needs by Slot. Only the constructor allocates.
template <Policy P, class Tag, unsigned Ways>
class Table {
public:
    /// Where a flow belongs.
    struct Home {
        Slot first;  ///< Of its set.
        Tag tag;     ///< Odd, since zero marks an empty way.
    };

    /// `setup.entries` is a multiple of `setup.ways`.
    explicit Table(const PolicySetup& setup)
        : sets_(setup.entries / setup.ways),
          ways_(setup.ways),
          tags_(setup.entries),
          words_(setup.entries),
          extras_(std::is_empty_v<Extra> ? 0 : setup.entries),
          policy_(setup) {
        for (Slot slot = 0; slot < setup.entries; ++slot) words_[slot] = P::first_word(slot % ways_);
    }

    [[nodiscard]] unsigned ways() const { return Ways == any_ways ? ways_ : Ways; }
    [[nodiscard]] const P& policy() const { return policy_; }

    [[nodiscard]] Home home(packet::FlowHash hash) const { return home(hash, sets_); }

    /// As if the table were the first part of one with `sets` sets.
    [[nodiscard]] Home home(packet::FlowHash hash, std::uint32_t sets) const {
        const Digest digest{hash};
        return {digest.set(sets) * ways(), static_cast<Tag>(digest.tag() >> (32 - 8 * sizeof(Tag)) | 1)};
    }

    /// The first way from `from` on that has the tag, or ways().
    [[nodiscard]] Way match(Home home, Way from = 0) const {
        return find_lane<Ways>(tags_.data() + home.first, ways(), home.tag, from);
    }

    /// The first way that has the tag and whose Slot `confirm` accepts, or ways().
    [[nodiscard]] Way match_if(Home home, auto confirm) const {
        Way way = match(home);
        while (way != ways() && !confirm(home.first + way)) way = match(home, way + 1);
        return way;
    }

    void hit(Slot first, Way way, const Access& access) { policy_.hit(set(first), way, access); }

    /// The Slot that the flow now has, unless the policy turned it away.
    std::optional<Slot> admit(Home home, const Access& access) {
        policy_.note_miss(words_);
        const std::optional<Way> way = policy_.admit(set(home.first), access);
        if (!way) return std::nullopt;
        tags_[home.first + *way] = home.tag;
        return home.first + *way;
    }

private:
    using Word = typename P::Word;
    using Extra = typename P::Extra;

    SetView<Tag, Word, Extra, Ways> set(Slot first) {
        Extra* const extras = std::is_empty_v<Extra> ? nullptr : extras_.data() + first;
        return {tags_.data() + first, words_.data() + first, extras, ways_};
    }

    std::uint32_t sets_;
    unsigned ways_;
    LineArray<Tag> tags_;
    LineArray<Word> words_;
    LineArray<Extra> extras_;
    P policy_;
};

}  // namespace sluice::cache

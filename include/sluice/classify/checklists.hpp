#pragma once

#include <array>
#include <atomic>
#include <span>

#include "sluice/classify/guards.hpp"
#include "sluice/classify/verdict.hpp"

namespace sluice::classify {

/// What a flow's verdict leaves to be done for each of its packets.
///
/// A flow is classified for its typical packet, which is within every limit and in no dynamic set. Some rules
/// on that packet's way have to see every packet: to test a limit or a dynamic set, or to count, log or add
/// to a set. Those rules are the flow's checklist. `judge` takes each packet through them alone, and the
/// flow's verdict holds for as long as each of them answers as it did for the typical packet.
struct Checklist {
    static constexpr std::size_t longest = 32;

    /// In the order in which a packet meets them.
    [[nodiscard]] std::span<const RuleId> rules() const { return std::span{filled_from_end}.last(count); }

    Guard guard = 0;
    std::size_t count = 0;
    std::array<RuleId, longest> filled_from_end;
};

/// Gives each checklist of one RuleSet a number that fits into a Verdict. Checklists are stored when a flow
/// first has them, as a trie in a hash table. Any thread may add and read them, without a lock.
class Checklists {
public:
    /// Stands for any checklist that has found no room. Its guard sends each packet through all the rules.
    static constexpr ChecklistId overflow{1};

    Checklists() {
        nodes_[0] = UINT32_MAX;
        nodes_[static_cast<std::size_t>(overflow)] = is_guard | Guards::always;
    }

    [[nodiscard]] ChecklistId append(ChecklistId list, RuleId rule) const {
        return intern(list, static_cast<std::uint32_t>(rule));
    }
    /// Nothing may be appended afterwards.
    [[nodiscard]] ChecklistId with_guard(ChecklistId list, Guard guard) const {
        return guard == 0 ? list : intern(list, is_guard | guard);
    }
    void read(ChecklistId id, Checklist& list) const;

private:
    /// A node has the id of the checklist before it, above a rule or a guard.
    static constexpr unsigned item_bits = Verdict::rule_bits + 1;
    static constexpr std::uint32_t is_guard = 1U << Verdict::rule_bits;

    [[nodiscard]] ChecklistId intern(ChecklistId list, std::uint32_t item) const;

    /// By ChecklistId. Zero marks a free place.
    mutable std::array<std::atomic<std::uint32_t>, 1U << Verdict::checklist_bits> nodes_{};
};

}  // namespace sluice::classify

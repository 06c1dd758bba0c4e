#include "sluice/classify/checklists.hpp"

namespace sluice::classify {

ChecklistId Checklists::intern(ChecklistId list, std::uint32_t item) const {
    constexpr unsigned max_probes = 8;
    if (list == overflow) return overflow;
    const std::uint32_t node = static_cast<std::uint32_t>(list) << item_bits | item;
    const std::uint32_t home = node * 0x9e3779b1 >> (32 - Verdict::checklist_bits);
    for (unsigned probe = 0; probe < max_probes; ++probe) {
        const std::uint32_t at = (home + probe) % nodes_.size();
        std::uint32_t held = nodes_[at].load(std::memory_order_acquire);
        if ((held == 0 && nodes_[at].compare_exchange_strong(held, node)) || held == node)
            return ChecklistId{at};
    }
    return overflow;
}

void Checklists::read(ChecklistId id, Checklist& list) const {
    list.guard = 0;
    list.count = 0;
    while (id != ChecklistId::none) {
        const std::uint32_t node = nodes_[static_cast<std::size_t>(id)].load(std::memory_order_acquire);
        if ((node & is_guard) != 0) {
            list.guard = static_cast<Guard>(node);
        } else {
            list.filled_from_end[Checklist::longest - ++list.count] = RuleId{node % is_guard};
        }
        id = ChecklistId{node >> item_bits};
    }
}

}  // namespace sluice::classify

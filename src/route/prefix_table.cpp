#include "sluice/route/prefix_table.hpp"

#include <algorithm>

namespace sluice::route {
namespace {

/// Sorts, and leaves out each prefix that repeats another or has the value of the one around it.
std::vector<PrefixValue> nest(std::vector<PrefixValue> prefixes) {
    if (!std::ranges::is_sorted(prefixes, {}, &PrefixValue::prefix))
        std::ranges::stable_sort(prefixes, {}, &PrefixValue::prefix);
    if (prefixes.empty() || prefixes.front().prefix != BitPrefix{})
        prefixes.insert(prefixes.begin(), PrefixValue{});
    std::vector<PrefixValue> kept{prefixes.front()};
    std::vector<PrefixValue> around{prefixes.front()};
    for (std::size_t i = 1; i < prefixes.size(); ++i) {
        const PrefixValue& next = prefixes[i];
        if (next.prefix == prefixes[i - 1].prefix) continue;
        while (!around.back().prefix.covers(next.prefix)) around.pop_back();
        if (next.value == around.back().value) continue;
        kept.push_back(next);
        around.push_back(next);
    }
    return kept;
}

}  // namespace

std::unique_ptr<const PrefixTable> PrefixTable::build(packet::Family family,
                                                      std::vector<PrefixValue> prefixes) {
    const std::vector<PrefixValue> sorted = nest(std::move(prefixes));
    if (sorted.size() <= small_size) return make_range_table(family, sorted);
    return make_trie(family, sorted);
}

}  // namespace sluice::route

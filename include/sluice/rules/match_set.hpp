#pragma once

#include <array>
#include <vector>

#include "sluice/config/config.hpp"
#include "sluice/route/bit_prefix.hpp"

namespace sluice::rules {

/// The packets that a rule can match, with what its fields imply written out. Limits are left aside.
/// Its lists are sorted, and hold no value that lies inside another.
struct MatchSet {
    /// What `src` or `dst` admits of one family.
    struct Side {
        std::vector<route::BitPrefix> prefixes;
        std::vector<const config::Set*> sets;

        [[nodiscard]] bool empty() const { return prefixes.empty() && sets.empty(); }
    };
    /// Both sides are empty if the rule matches nothing of the family.
    struct Addresses {
        Side src, dst;
    };

    explicit MatchSet(const config::Rule& of);

    /// True only if this has every packet that `other` has. It may be false even so.
    [[nodiscard]] bool covers(const MatchSet& other) const;

    const config::Rule* rule;
    config::Match others;                 ///< All its fields but the addresses.
    std::vector<config::Match> excluded;  ///< As in the rule.
    std::array<Addresses, 2> addresses;   ///< By family.
};

}  // namespace sluice::rules

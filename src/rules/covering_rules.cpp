// A rule can cover another only if it admits both ends of every range that the other lists. As in bit-vector
// packet classification, each such point gets a bit for each rule that admits it, and the AND of a rule's
// points leaves the few rules that are worth comparing in full.
//
// Under `not` the roles are exchanged: the wider rule's values must lie in the narrower rule's ranges.

#include "sluice/rules/covering_rules.hpp"

#include <algorithm>
#include <bit>
#include <bitset>
#include <map>

#include "sluice/rules/match.hpp"

namespace sluice::rules {
namespace {

using packet::AddressBits;

/// Each field has one axis of each kind. On the last, a point stands for a named set.
enum class Axis : std::uint8_t { ipv4, ipv6, numbers, sets };

struct AxisPoint {
    std::size_t field = 0;  ///< A position in config::match_fields, or `payload_field`.
    Axis axis{};
    AddressBits value = 0;

    auto operator<=>(const AxisPoint&) const = default;
};

constexpr std::size_t payload_field = config::match_field_count;
using Fields = std::bitset<payload_field + 1>;
constexpr AddressBits end_of_axis = ~AddressBits{};

Axis axis_of(packet::Family family) {
    return family == packet::Family::ipv4 ? Axis::ipv4 : Axis::ipv6;
}

/// The values that a rule lists, in any of its fields.
struct Extent {
    std::vector<config::Range<AxisPoint>> ranges;
    std::vector<std::pair<std::size_t, const config::Set*>> sets;  ///< With their fields.

    void add(std::size_t field, Axis axis, AddressBits low, AddressBits high) {
        ranges.push_back({{field, axis, low}, {field, axis, high}});
    }
    void add_everything(std::size_t field) {
        ranges.push_back({{field, Axis::ipv4, 0}, {field, Axis::sets, end_of_axis}});
    }
    void add_set(std::size_t field, const config::Set& set) {
        const auto identity = std::bit_cast<std::uintptr_t>(&set);
        add(field, Axis::sets, identity, identity);
        sets.emplace_back(field, &set);
    }

    template <class Listed, class Value>
    void add_listed(std::size_t number, const config::MatchField<Listed, Value>& field,
                    const config::Match& match) {
        for (const auto& listed : field.of(match)) {
            if constexpr (std::is_same_v<Value, packet::IpAddress>) {
                const auto prefix = route::BitPrefix::of(listed);
                add(number, axis_of(listed.address.family), prefix.first, prefix.last());
            } else if constexpr (std::is_same_v<Value, config::TcpFlags>) {
                const config::Intervals<Number> passing = intervals_of(std::span{&listed, 1});
                for (const auto& [low, high] : passing.ranges()) add(number, Axis::numbers, low, high);
            } else {
                add(number, Axis::numbers, numbers_of(listed).low, numbers_of(listed).high);
            }
        }
        for (const config::SetUse& use : match.sets)
            if (use.field == field.name) add_set(number, *use.set);
    }

    void add_side(std::size_t field, packet::Family family, const MatchSet::Side& side) {
        const config::AddressRange all = config::range_of({.address = {family}});
        for (const route::BitPrefix& prefix : side.prefixes)
            add(field, axis_of(family), prefix.first, prefix.last());
        for (const config::Set* set : side.sets) add_set(field, *set);
        if (std::ranges::count(side.prefixes, route::BitPrefix{}) != 0 ||
            std::ranges::any_of(side.sets, [&](const config::Set* set) { return set->covers(all); }))
            add(field, Axis::sets, 0, end_of_axis);
    }
};

void for_each_numbered_field(auto visit) {
    std::size_t number = 0;
    config::for_each_match_field([&](const auto& field) { visit(number++, field); });
}

/// The fields in which some of the rules are narrower than everything.
Fields fields_in(std::span<const MatchSet> rules) {
    Fields fields;
    for (const MatchSet& set : rules) {
        for_each_numbered_field([&](std::size_t number, const auto& field) {
            if (field.is_in(set.others) || field.is_in(set.rule->match)) fields.set(number);
        });
        if (set.rule->payload) fields.set(payload_field);
    }
    return fields;
}

Extent admitted_by(const MatchSet& set, const Fields& fields) {
    Extent extent;
    for_each_numbered_field([&](std::size_t number, const auto& field) {
        if (!fields[number]) return;
        if (field.name == "src" || field.name == "dst") {
            for (const packet::Family family : {packet::Family::ipv4, packet::Family::ipv6}) {
                const MatchSet::Addresses& addresses = set.addresses[static_cast<std::size_t>(family)];
                extent.add_side(number, family, field.name == "src" ? addresses.src : addresses.dst);
            }
        } else if (field.is_in(set.others)) {
            extent.add_listed(number, field, set.others);
        } else {
            extent.add_everything(number);
        }
    });
    if (set.rule->payload) {
        const std::size_t hash = std::hash<std::string>{}(*set.rule->payload);
        extent.add(payload_field, Axis::numbers, hash, hash);
    } else if (fields[payload_field]) {
        extent.add_everything(payload_field);
    }
    return extent;
}

Extent excluded_by(const MatchSet& set) {
    Extent extent;
    for (const config::Match& excluded : set.excluded)
        for_each_numbered_field(
            [&](std::size_t number, const auto& field) { extent.add_listed(number, field, excluded); });
    return extent;
}

/// A point's position among the sorted points, counted from 1.
using Position = std::uint32_t;
using Positions = std::vector<config::Range<Position>>;

/// The points that a search asks about.
class PointIndex {
public:
    void add(const AxisPoint& point) { positions_.emplace(point, 0); }
    /// Call it once, between add() and all that follows.
    void number() {
        for (Position position = 0; auto& [point, own] : positions_) own = ++position;
    }

    [[nodiscard]] std::size_t size() const { return positions_.size(); }
    [[nodiscard]] Position position_of(const AxisPoint& point) const { return positions_.at(point); }

    /// The points in `extent`, as ranges that do not overlap.
    config::Intervals<Position> within(const Extent& extent) {
        Positions found;
        for (const config::Range<AxisPoint>& range : extent.ranges) append(range, found);
        for (const auto& [field, set] : extent.sets)
            std::ranges::copy(within(field, *set), std::back_inserter(found));
        return config::Intervals<Position>{std::move(found)};
    }

private:
    void append(const config::Range<AxisPoint>& range, Positions& found) const {
        const auto first = positions_.lower_bound(range.low);
        if (first != positions_.end() && first->first <= range.high)
            found.push_back({first->second, std::prev(positions_.upper_bound(range.high))->second});
    }

    std::span<const config::Range<Position>> within(std::size_t field, const config::Set& set) {
        const auto [known, is_new] = in_sets_.try_emplace({field, &set});
        if (!is_new) return known->second.ranges();
        Positions found;
        const auto add = [&](Axis axis, AddressBits low, AddressBits high) {
            append({{field, axis, low}, {field, axis, high}}, found);
        };
        constexpr unsigned ipv4_bits = 32, ipv4_shift = 128 - ipv4_bits;
        for (const auto& [low, high] : set.ipv4.ranges())
            add(Axis::ipv4, AddressBits{low} << ipv4_shift,
                AddressBits{high} << ipv4_shift | packet::host_mask(ipv4_bits));
        for (const auto& [low, high] : set.ipv6.ranges()) add(Axis::ipv6, low, high);
        for (const auto& [low, high] : set.ports.ranges()) add(Axis::numbers, low, high);
        return (known->second = config::Intervals<Position>{std::move(found)}).ranges();
    }

    std::map<AxisPoint, Position> positions_;
    std::map<std::pair<std::size_t, const config::Set*>, config::Intervals<Position>> in_sets_;
};

/// The wide rules are searched so many at a time, which bounds the memory.
constexpr std::size_t block_size = 1024;
using RuleBits = std::bitset<block_size>;

/// For each position, the bits of one block's rules. A bit is off until a flip turns it on.
class BitRows {
public:
    struct Flip {
        Position position = 0;
        std::size_t bit = 0;
    };

    BitRows(std::vector<Flip> flips, std::size_t points) : rows_(1) {
        std::ranges::sort(flips, {}, &Flip::position);
        for (const auto& [position, bit] : flips) {
            if (position > row_at_.size()) {
                row_at_.resize(position, rows_.size() - 1);
                rows_.push_back(rows_.back());
            }
            rows_.back().flip(bit);
        }
        row_at_.resize(points + 1, rows_.size() - 1);
    }

    const RuleBits& operator[](Position position) const { return rows_[row_at_[position]]; }

private:
    std::vector<RuleBits> rows_;
    std::vector<std::uint32_t> row_at_;
};

/// For each rule with a `not`, the point under it that the fewest other rules have there.
std::vector<std::optional<AxisPoint>> rarest_exclusions(std::span<const MatchSet> rules) {
    std::map<AxisPoint, std::size_t> uses;
    for (const MatchSet& set : rules)
        for (const config::Range<AxisPoint>& range : excluded_by(set).ranges)
            ++uses[range.low], ++uses[range.high];
    std::vector<std::optional<AxisPoint>> rarest;
    for (const MatchSet& set : rules) {
        std::optional<AxisPoint>& best = rarest.emplace_back();
        for (const config::Range<AxisPoint>& range : excluded_by(set).ranges)
            for (const AxisPoint& end : {range.low, range.high})
                if (!best || uses[end] < uses[*best]) best = end;
    }
    return rarest;
}

class CoverSearch {
public:
    CoverSearch(std::span<const MatchSet> wide, std::span<const MatchSet> narrow)
        : wide_(wide), fields_(fields_in(wide)), exclusions_(rarest_exclusions(wide)) {
        for (const MatchSet& set : narrow) {
            for (const auto& [low, high] : admitted_by(set, fields_).ranges) ends_.add(low), ends_.add(high);
        }
        for (const std::optional<AxisPoint>& point : exclusions_)
            if (point) excluded_.add(*point);
        ends_.number();
        excluded_.number();
        for (const MatchSet& set : narrow) {
            Query& query = queries_.emplace_back(Query{&set});
            for (const auto& [low, high] : admitted_by(set, fields_).ranges) {
                query.ends.push_back(ends_.position_of(low));
                if (high != low) query.ends.push_back(ends_.position_of(high));
            }
            const config::Intervals<Position> excluded = excluded_.within(excluded_by(set));
            query.excluded.assign(excluded.ranges().begin(), excluded.ranges().end());
        }
    }

    std::vector<const MatchSet*> run() {
        std::vector<const MatchSet*> found(queries_.size());
        for (std::size_t first = 0; first < wide_.size(); first += block_size) {
            const Block block = block_at(first);
            for (std::size_t i = 0; i < queries_.size(); ++i)
                if (found[i] == nullptr) found[i] = block.first_covering(queries_[i]);
        }
        return found;
    }

private:
    struct Query {
        const MatchSet* set = nullptr;
        std::vector<Position> ends;  ///< In `ends_`.
        Positions excluded;          ///< In `excluded_`.
    };

    struct Block {
        std::span<const MatchSet> rules;
        BitRows admitting;  ///< The rules that admit the point.
        BitRows excluding;  ///< The rules whose rarest exclusion is this point or an earlier one.
        RuleBits without_exclusion;

        [[nodiscard]] const MatchSet* first_covering(const Query& query) const {
            RuleBits candidates = without_exclusion;
            for (const auto& [low, high] : query.excluded) candidates |= excluding[high] ^ excluding[low - 1];
            for (const Position end : query.ends) {
                candidates &= admitting[end];
                if (candidates.none()) return nullptr;
            }
            for (std::size_t bit = 0; bit < rules.size(); ++bit)
                if (candidates[bit] && rules[bit].covers(*query.set)) return &rules[bit];
            return nullptr;
        }
    };

    Block block_at(std::size_t first) {
        const std::span rules = wide_.subspan(first, std::min(block_size, wide_.size() - first));
        std::vector<BitRows::Flip> admitting, excluding;
        RuleBits without_exclusion;
        for (std::size_t bit = 0; bit < rules.size(); ++bit) {
            const config::Intervals<Position> admitted = ends_.within(admitted_by(rules[bit], fields_));
            for (const auto& [low, high] : admitted.ranges())
                admitting.insert(admitting.end(), {{low, bit}, {high + 1, bit}});
            const std::optional<AxisPoint>& exclusion = exclusions_[first + bit];
            without_exclusion[bit] = !exclusion;
            if (exclusion) excluding.push_back({excluded_.position_of(*exclusion), bit});
        }
        return {rules,
                {std::move(admitting), ends_.size()},
                {std::move(excluding), excluded_.size()},
                without_exclusion};
    }

    std::span<const MatchSet> wide_;
    Fields fields_;
    std::vector<std::optional<AxisPoint>> exclusions_;  ///< By wide rule.
    PointIndex ends_, excluded_;
    std::vector<Query> queries_;
};

}  // namespace

std::vector<const MatchSet*> find_first_covering(std::span<const MatchSet> wide,
                                                 std::span<const MatchSet> narrow) {
    return CoverSearch{wide, narrow}.run();
}

}  // namespace sluice::rules

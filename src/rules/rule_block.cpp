#include "sluice/rules/rule_block.hpp"

#include <algorithm>
#include <map>
#include <utility>

#include "sluice/route/prefix_table.hpp"
#include "sluice/rules/match.hpp"

namespace sluice::rules {

using cache::BurstMask;
using cache::for_each_packet;

/// One field of a block's rules, or one of those under their `not`.
class FieldTest {
public:
    virtual ~FieldTest() = default;

    /// For each packet in `mask`, clears the rules that this field rules out. Returns those that have any
    /// left.
    virtual BurstMask narrow(Batch batch, BurstMask mask, RuleMasks& rules) const = 0;
};

namespace {

/// Tells which rules list a number, themselves or through a set.
template <class Word>
class Listings {
public:
    void add_values(const config::Intervals<Word>& values, RuleMask rule) {
        for (const auto& [low, high] : values.ranges()) {
            edges_.emplace_back(low, rule);
            if (static_cast<Word>(high + 1) != 0) edges_.emplace_back(high + 1, rule);
        }
    }

    void add_set(const config::Intervals<Word>& set, RuleMask rule) {
        if (!set.ranges().empty()) sets_[&set] |= rule;
    }

    /// Call it once, after the last rule.
    void finish() {
        std::ranges::sort(edges_);
        std::vector<std::pair<Word, RuleMask>> stretches{{0, 0}};
        for (const auto& [at, rule] : edges_) {
            if (at != stretches.back().first) stretches.emplace_back(at, stretches.back().second);
            stretches.back().second ^= rule;
        }
        edges_ = std::move(stretches);
        if (edges_.back().first > longest_table || !sets_.empty()) return;
        for (const auto& [at, rules] : edges_) {
            table_.resize(at, table_.empty() ? 0 : table_.back());
            table_.push_back(rules);
        }
    }

    /// Sets listing[i] for each packet in `mask`.
    void find(BurstMask mask, auto value_of, RuleMasks& listing) const {
        if (const std::span table{table_}; !table.empty()) {
            return for_each_packet(mask, [&](std::size_t i) {
                listing[i] = table[std::min<Word>(value_of(i), table.size() - 1)];
            });
        }
        std::array<Word, cache::max_burst> values;
        const std::span edges{edges_};
        for_each_packet(mask, [&](std::size_t i) {
            const Word value = values[i] = value_of(i);
            std::size_t first = 0;
            for (std::size_t count = edges.size(); count > 1; count -= count / 2)
                first += count / 2 & -std::size_t{edges[first + count / 2].first <= value};
            listing[i] = edges[first].second;
        });
        for (const auto& [set, rules] : sets_)
            for_each_packet(set->find(values.data(), mask),
                            [&, users = rules](std::size_t i) { listing[i] |= users; });
    }

private:
    static constexpr Word longest_table = 256;

    /// Where the edges are all small: the rules by number, and last those of all higher numbers.
    std::vector<RuleMask> table_;
    /// At first, where a rule's bit flips. Then, in order, where a stretch of numbers starts and its rules.
    std::vector<std::pair<Word, RuleMask>> edges_;
    std::map<const config::Intervals<Word>*, RuleMask> sets_;
};

class NumberListings {
public:
    void add(auto values, RuleMask rule) { numbers_.add_values(intervals_of(values), rule); }
    void add_set(const config::Set& set, RuleMask rule) { numbers_.add_set(set.ports, rule); }
    void finish() { numbers_.finish(); }

    void find(Batch /*batch*/, BurstMask mask, auto get, RuleMasks& listing) const {
        numbers_.find(mask, [&](std::size_t i) { return static_cast<Number>(get(i)); }, listing);
    }

private:
    Listings<Number> numbers_;
};

class AddressListings {
public:
    void add(std::span<const packet::Prefix> prefixes, RuleMask rule) {
        config::SetBuilder builder;
        for (const packet::Prefix& prefix : prefixes) builder.add(config::range_of(prefix));
        const config::Set listed = std::move(builder).build();
        ipv4_.add_values(listed.ipv4, rule);
        ipv6_.add_values(listed.ipv6, rule);
    }
    void add_set(const config::Set& set, RuleMask rule) {
        ipv4_.add_set(set.ipv4, rule);
        ipv6_.add_set(set.ipv6, rule);
    }
    void finish() {
        ipv4_.finish();
        ipv6_.finish();
    }

    void find(Batch batch, BurstMask mask, auto get, RuleMasks& listing) const {
        const std::size_t count = std::bit_width(mask);
        const BurstMask ipv6 = mask & route::ipv6_packets({batch.packets, count});
        ipv4_.find(mask & ~ipv6, [&](std::size_t i) { return config::ipv4_number(get(i)); }, listing);
        if (ipv6 != 0) ipv6_.find(ipv6, [&](std::size_t i) { return bits_of(get(i)); }, listing);
    }

private:
    Listings<std::uint32_t> ipv4_;
    Listings<packet::AddressBits> ipv6_;
};

/// For the field in that row of config::match_fields.
template <std::size_t Row>
class TestOf final : public FieldTest {
public:
    static constexpr const auto& field = std::get<Row>(config::match_fields);

    TestOf(std::span<const config::Rule* const> rules, bool excluded) : excluded_(excluded) {
        for (std::size_t bit = 0; bit < rules.size(); ++bit) {
            if (excluded && rules[bit]->excluded.empty()) continue;
            const config::Match& match = excluded ? rules[bit]->excluded[0] : rules[bit]->match;
            if (!field.is_in(match)) continue;
            const RuleMask rule = RuleMask{1} << bit;
            users_ |= rule;
            listings_.add(field.of(match), rule);
            for (const config::SetUse& use : match.sets)
                if (use.field == field.name) listings_.add_set(*use.set, rule);
        }
        listings_.finish();
    }

    [[nodiscard]] bool is_used() const { return users_ != 0; }

    [[gnu::flatten]] BurstMask narrow(Batch batch, BurstMask mask, RuleMasks& rules) const override {
        RuleMasks listing;
        listings_.find(
            batch, mask, [&](std::size_t i) { return field.get(batch.packets[i].key, batch.details[i]); },
            listing);
        const RuleMask must_list = excluded_ ? 0 : users_;
        BurstMask left = 0;
        for_each_packet(mask, [&](std::size_t i) {
            rules[i] &= ~((has(field.needs, batch.packets[i].key) ? listing[i] : 0) ^ must_list);
            left |= BurstMask{rules[i] != 0} << i;
        });
        return left;
    }

private:
    using Value = decltype(field.get({}, {}));

    std::conditional_t<std::is_same_v<Value, packet::IpAddress>, AddressListings, NumberListings> listings_;
    RuleMask users_ = 0;
    bool excluded_;
};

BurstMask narrow_by(const auto& tests, Batch batch, BurstMask mask, RuleMasks& rules) {
    for (auto test = tests.begin(); test != tests.end() && mask != 0; ++test)
        mask = (*test)->narrow(batch, mask, rules);
    return mask;
}

}  // namespace

RuleBlock::RuleBlock(std::span<const config::Rule* const> rules)
    : all_(~RuleMask{0} >> (capacity - rules.size())) {
    const auto add = [&]<class Test>(std::unique_ptr<Test> test) {
        if (test->is_used())
            (Test::field.source == config::Source::packet ? packet_tests_ : flow_tests_)
                .push_back(std::move(test));
    };
    for (const bool excluded : {false, true}) {
        [&]<std::size_t... Row>(std::index_sequence<Row...>) {
            (add(std::make_unique<TestOf<Row>>(rules, excluded)), ...);
        }(std::make_index_sequence<config::match_field_count>{});
    }
}

RuleBlock::RuleBlock(RuleBlock&&) noexcept = default;
RuleBlock::~RuleBlock() = default;

BurstMask RuleBlock::match_flows(Batch batch, BurstMask mask, RuleMasks& rules) const {
    rules.fill(all_);
    return narrow_by(flow_tests_, batch, mask, rules);
}

void RuleBlock::match_packets(Batch batch, BurstMask mask, RuleMasks& rules) const {
    narrow_by(packet_tests_, batch, mask, rules);
}

}  // namespace sluice::rules

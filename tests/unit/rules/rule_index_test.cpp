#include "sluice/rules/rule_index.hpp"

#include <set>

#include <gtest/gtest.h>

#include "acl_oracle.hpp"
#include "support/linear_oracle.hpp"
#include "support/random_config.hpp"

namespace sluice::test {
namespace {

using Rules = std::vector<config::Rule>;
using Random = std::mt19937;

rules::RuleIndex index_of(const Rules& all) {
    std::vector<const config::Rule*> list;
    for (const config::Rule& rule : all) list.push_back(&rule);
    return {list, eal().table_heap()};
}

auto linear_search(const Rules& all) {
    return [&all](const packet::FlowKey& key) -> rules::Rank {
        const auto matches = [&](const config::Rule& rule) { return LinearOracle::matches(rule.match, key); };
        return std::ranges::find_if(all, matches) - all.begin();
    };
}

/// Returns how many different answers there were.
std::size_t expect_agreement(const rules::RuleIndex& index, const auto& oracle, auto next_key) {
    std::set<rules::Rank> seen;
    for (std::size_t size = 1; size <= cache::max_burst; ++size) {
        std::vector<packet::Summary> burst(size);
        for (packet::Summary& each : burst) each.key = next_key();
        std::vector<rules::Rank> ranks(size);
        index.find(burst, ranks.data());
        for (std::size_t i = 0; i < size; ++i) {
            EXPECT_EQ(ranks[i], oracle(burst[i].key)) << describe(burst[i].key);
            if (testing::Test::HasFailure()) return 0;
        }
        seen.insert(ranks.begin(), ranks.end());
    }
    return seen.size();
}

// The sizes lie on either side of a leaf's capacity and a bit vector's.
TEST(RuleIndex, AgreesWithALinearSearchOnEveryFieldOfBothFamilies) {
    for (const unsigned size : {1, 3, 8, 9, 30, 60, 128, 129, 300, 1000, 4000}) {
        SCOPED_TRACE(size);
        RandomConfig random(size, {.rules = size, .routes = 0});
        const Rules& all = *random.config().rules;
        EXPECT_GT(expect_agreement(index_of(all), linear_search(all), [&] { return random.key(); }),
                  size / 16);
    }
}

packet::Prefix prefix(std::uint32_t address, unsigned length) {
    return packet::Prefix{packet::IpAddress::ipv4(address), static_cast<std::uint8_t>(length)}.network();
}

config::PortRange between(std::uint16_t one, std::uint16_t other) {
    return {std::min(one, other), std::max(one, other)};
}

/// A way to write IPv4 rules, each with one value in each field of the 5-tuple.
struct Shape {
    const char* name;
    void (*narrow)(config::Match& match, unsigned position, Random& random);

    [[nodiscard]] Rules rules(unsigned count) const {
        Random random{count};
        Rules all(count, {.match = {.src = {prefix(0, 0)},
                                    .dst = {prefix(0, 0)},
                                    .proto = {packet::Protocol::tcp},
                                    .sport = {{0, 65535}},
                                    .dport = {{0, 65535}}}});
        for (unsigned position = 0; position < count; ++position)
            narrow(all[position].match, position, random);
        return all;
    }
};

/// A key at a corner of one of the rules, or just outside it.
packet::FlowKey near_a_rule(const Rules& all, Random& random) {
    const config::Match& match = all[random() % all.size()].match;
    const auto edge = [&](std::uint32_t low, std::uint32_t high) {
        return std::array{low, high, low, high, low, high, low - 1, high + 1}[random() % 8];
    };
    const auto address = [&](const packet::Prefix& net) {
        const std::uint32_t first = packet::load_be32(net.address.bytes.data());
        return packet::IpAddress::ipv4(edge(first, first + (0xffffffffULL >> net.length)));
    };
    const auto port = [&](config::PortRange range) { return edge(range.low, range.high); };
    return packet::FlowKey::of(address(match.src[0]), address(match.dst[0]), match.proto[0],
                               port(match.sport[0]), port(match.dport[0]));
}

constexpr Shape firewall{"firewall", [](config::Match& match, unsigned, Random& random) {
                             match.src = {prefix(random() & 0x1f0f'ffff, 8 + random() % 25)};
                             match.dst = {prefix(random() & 0x0f1f'ffff, 8 + random() % 25)};
                             if (random() % 3 == 0) match.proto = {packet::Protocol::udp};
                             const std::uint16_t port = random() % 2000;
                             if (random() % 2 == 0)
                                 match.dport = {between(port, random() % 4 == 0 ? 65535 : port)};
                         }};

TEST(RuleIndex, AgreesWithRteAcl) {
    const Rules all = firewall.rules(1500);
    Random random{1};
    EXPECT_GT(expect_agreement(index_of(all), AclOracle{all}, [&] { return near_a_rule(all, random); }), 500);
}

/// Shapes that make a tree copy rules into many leaves, or leave a hash no bits to go by.
constexpr std::array hostile{
    Shape{"grid",
          [](config::Match& match, unsigned position, Random& random) {
              auto& side = position % 2 == 0 ? match.src : match.dst;
              side = {prefix(random(), 24)};
          }},
    Shape{"every_pair_of_lengths",
          [](config::Match& match, unsigned position, Random& random) {
              match.src = {prefix(random(), 32 - position % 28)};
              match.dst = {prefix(random(), 32 - position / 28 % 28)};
          }},
    Shape{"nested_ranges", [](config::Match& match, unsigned position,
                              Random&) { match.dport = {between(32767 - position, 32768 + position)}; }},
    Shape{"crossing_ranges",
          [](config::Match& match, unsigned position, Random&) {
              match.sport = {between(32767 - position, 32768 + position)};
              match.dport = {between(position, 65535 - position)};
          }},
    Shape{"random_ranges",
          [](config::Match& match, unsigned, Random& random) {
              match.src = {prefix(random(), random() % 2 * 8)};
              match.sport = {between(random(), random())};
              match.dport = {between(random(), random())};
          }},
};

class HostileRules : public testing::TestWithParam<Shape> {};

TEST_P(HostileRules, StayRightAndSmall) {
    for (const unsigned count : {100, 5000}) {
        const Rules all = GetParam().rules(count);
        const rules::RuleIndex index = index_of(all);
        EXPECT_LT(index.bytes(), (2 << 20) + 1024 * count);
        Random random{1};
        EXPECT_GT(expect_agreement(index, linear_search(all), [&] { return near_a_rule(all, random); }), 10);
    }
}

INSTANTIATE_TEST_SUITE_P(RuleIndex, HostileRules, testing::ValuesIn(hostile),
                         [](const auto& test) { return test.param.name; });

}  // namespace
}  // namespace sluice::test

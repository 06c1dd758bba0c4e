#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <malloc.h>
#include <rte_malloc.h>

#include "configs.hpp"
#include "sluice/classify/rule_set.hpp"
#include "support/random_config.hpp"

namespace sluice::test {
namespace {

using testing::HasSubstr;
using testing::ThrowsMessage;

/// The slow parts that one Tables does not share with another.
struct Rebuilt {
    bool rules = false;
    bool routes = false;
    bool patterns = false;

    static Rebuilt between(const classify::Tables& before, const classify::Tables& after) {
        const classify::RuleSet &a = before.rule_set(), &b = after.rule_set();
        return {.rules = a.payload.index != b.payload.index ||
                         !std::ranges::equal(a.chains, b.chains, {}, &classify::Chain::index,
                                             &classify::Chain::index),
                .routes = &before.fib() != &after.fib(),
                .patterns = a.patterns != b.patterns};
    }
    bool operator==(const Rebuilt&) const = default;
};

std::size_t bytes_in_use(eal::Heap heap = eal().table_heap()) {
    rte_malloc_socket_stats stats{};
    rte_malloc_get_socket_stats(static_cast<int>(heap), &stats);
    return stats.heap_allocsz_bytes;
}

config::Rule port_rule(std::uint16_t port, std::optional<std::string> payload = {}) {
    return {.where = {"r.yaml", port, 3}, .match = {.dport = {{port, port}}}, .payload = std::move(payload)};
}

TEST(Rebuild, OnlyWhatChangedIsBuiltAgain) {
    const config::Config config = small_router({port_rule(1), port_rule(2, "abc")});
    const auto first = compile(config);
    const auto rebuilt = [&](const config::Config& next) {
        return Rebuilt::between(*first, *compile(next, first.get()));
    };
    EXPECT_EQ(Rebuilt::between(*first, *compile(config)), (Rebuilt{true, true, true}));
    EXPECT_EQ(rebuilt(config), Rebuilt{});
    EXPECT_EQ(rebuilt(small_router({port_rule(3), port_rule(2, "abc")})), Rebuilt{.rules = true});
    EXPECT_EQ(rebuilt(small_router({port_rule(1), port_rule(2, "abd")})), Rebuilt{.patterns = true});
    EXPECT_EQ(rebuilt(with_route(config, "10.0.0.0/8", {})), Rebuilt{.routes = true});
    config::Config renumbered = config;
    renumbered.interfaces[0].addresses[0] = net("198.18.0.9/24");
    EXPECT_EQ(rebuilt(renumbered), Rebuilt{.routes = true});
}

TEST(Rebuild, NewActionsAndPlacesTakeEffectOnTheSameIndex) {
    const auto first = compile(small_router({port_rule(80)}));
    config::Rule changed = port_rule(80);
    changed.action = config::Action::drop;
    changed.where.line = 9;
    const auto second = compile(small_router({changed}), first.get());
    EXPECT_EQ(Rebuilt::between(*first, *second), Rebuilt{});
    const classify::Verdict verdict = verdict_of(*second, tcp_key("10.0.0.1", "10.0.0.2"));
    EXPECT_EQ(verdict.fate, packet::Fate::rule);
    EXPECT_EQ(second->rule(verdict.rule).where.line, 9U);
}

TEST(Rebuild, GenerationsLiveSideBySideAndLeaveMemoryFlat) {
    const std::size_t heap_before = bytes_in_use();
    auto tables = compile(small_router({port_rule(1)}));
    const std::size_t malloc_before = mallinfo2().uordblks;
    for (std::uint16_t port = 2; port < 202; ++port) {
        const auto next = compile(small_router({port_rule(port)}), tables.get());
        const packet::FlowKey key = tcp_key("10.0.0.1", "10.0.0.2", port);
        ASSERT_EQ(verdict_of(*next, key).rule, classify::RuleId{1});
        ASSERT_EQ(verdict_of(*tables, key).rule, classify::RuleId::none);
        tables = next;
    }
    EXPECT_LT(mallinfo2().uordblks, malloc_before + 100'000);
    tables.reset();
    EXPECT_EQ(bytes_in_use(), heap_before);
}

TEST(Rebuild, SmallRouterWithoutRulesTakesNothingFromTheHeap) {
    const std::size_t before = bytes_in_use();
    const auto tables = compile(small_router());
    EXPECT_EQ(bytes_in_use(), before);
}

TEST(BuildLimits, FullHeapIsACleanError) {
    constexpr std::size_t page = 4096, size = 64 * page;
    alignas(page) static std::uint8_t memory[size];
    const RandomConfig many_rules(1, {.rules = 5000, .routes = 0});
    eal();
    ASSERT_EQ(rte_malloc_heap_create("tiny"), 0);
    ASSERT_EQ(rte_malloc_heap_memory_add("tiny", memory, size, nullptr, 0, page), 0);
    const eal::Heap tiny{rte_malloc_heap_get_socket("tiny")};
    EXPECT_THROW(classify::Tables::build(many_rules.config(), tiny), os::OutOfMemory);
    EXPECT_EQ(bytes_in_use(tiny), 0U);
    EXPECT_EQ(rte_malloc_heap_memory_remove("tiny", memory, size), 0);
    rte_malloc_heap_destroy("tiny");
}

TEST(BuildLimits, MoreThanTheMachineHasIsRefusedUpFront) {
    EXPECT_GT(os::available_memory(), 0U);
    EXPECT_THAT([] { os::require_memory(std::size_t{1} << 50, "this"); },
                ThrowsMessage<os::OutOfMemory>(HasSubstr("1073741824 MiB needed")));
}

TEST(BuildLimits, BadPatternsAreRefusedWithTheirPlaceAndReason) {
    for (const auto& [pattern, reason] : {std::pair{"(a", "parenthesis"},
                                          {R"((a)\1)", "Back-references"},
                                          {"a(?=b)", "Zero-width"},
                                          {"a*", "empty"}}) {
        const config::Config config =
            small_router({port_rule(1, "good"), port_rule(2), port_rule(3, pattern)});
        EXPECT_THAT([&] { compile(config); },
                    ThrowsMessage<InputError>(testing::AllOf(HasSubstr("r.yaml:3:3: "), HasSubstr(reason))));
    }
}

}  // namespace
}  // namespace sluice::test

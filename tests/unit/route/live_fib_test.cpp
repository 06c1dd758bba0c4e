#include "sluice/route/live_fib.hpp"

#include <algorithm>
#include <random>
#include <thread>

#include <gtest/gtest.h>

#include "sluice/config/loader.hpp"

namespace sluice::route {
namespace {

using packet::Family;
using packet::IpAddress;
using packet::Prefix;

constexpr std::uint32_t target_count = 5;

config::Config with_routes(const std::string& routes) {
    return config::parse_config(
        "interfaces: [{name: a, device: net_null0, addresses: [192.0.2.1/24]}]\nroutes: " + routes);
}

/// Target n has the gateway 203.0.113.n.
std::shared_ptr<const Fib> view_of(const LiveFib& live) {
    std::vector<BackedTarget> targets(target_count);
    for (std::uint32_t n = 0; n < target_count; ++n)
        targets[n].target.via = {{{}, IpAddress::ipv4(0xcb007100 + n)}};
    return live.view(targets, {{}});
}

packet::Summary packet_to(const IpAddress& address) {
    return {.key = packet::FlowKey::of(address, address, packet::Protocol::udp, 1, 2)};
}

/// The last byte of the gateway.
std::optional<std::uint32_t> gateway_of(const Fib& fib, std::uint32_t code) {
    if (code < Fib::first_target) return std::nullopt;
    return fib.targets().at(code - Fib::first_target).target.via.at(0).address.bytes[3];
}

std::optional<std::uint32_t> look_up(const Fib& fib, const IpAddress& address) {
    const packet::Summary packet = packet_to(address);
    std::uint32_t code = 0;
    fib.find({&packet, 1}, &code);
    return gateway_of(fib, code);
}

LearntRoute learnt(const char* prefix, std::optional<std::uint32_t> target) {
    return {Prefix::parse(prefix).value(),
            target ? std::optional{Fib::first_target + *target} : std::nullopt};
}

/// From few values, so that prefixes nest and touch.
IpAddress random_address(Family family, std::mt19937& random) {
    constexpr std::array<std::uint8_t, 4> bytes{0, 1, 0x80, 0xff};
    IpAddress address = IpAddress::parse(family == Family::ipv4 ? "10.0.0.0" : "2001::").value();
    for (const std::size_t at : family == Family::ipv4 ? std::array{1, 2, 3} : std::array{2, 7, 15})
        address.bytes.at(at) = bytes.at(random() % bytes.size());
    return address;
}

std::optional<std::uint32_t> linear_search(const std::map<BitPrefix, std::uint32_t>& routes,
                                           const IpAddress& address) {
    std::optional<std::uint32_t> found;
    for (const auto& [prefix, target] : routes)
        if (prefix.covers({bits_of(address), 128})) found = target;
    return found;
}

TEST(LiveFib, FollowsRandomChangesAsALinearSearchDoesAndNamesEachChangedAddress) {
    for (const Family family : {Family::ipv4, Family::ipv6}) {
        const auto lengths = family == Family::ipv4
                                 ? std::array<std::uint8_t, 8>{0, 9, 16, 17, 24, 25, 31, 32}
                                 : std::array<std::uint8_t, 8>{0, 17, 24, 57, 64, 121, 127, 128};
        std::mt19937 random{7};
        std::unique_ptr<LiveFib> live;
        std::map<BitPrefix, std::uint32_t> routes;
        for (unsigned batch = 0; batch < 400; ++batch) {
            // As in a reload.
            if (batch % 100 == 0) live = std::make_unique<LiveFib>(with_routes("[]"), live.get());
            const auto fib = view_of(*live);
            const auto before = routes;
            const unsigned size = 1 + random() % 3;
            Changes changes;
            for (unsigned n = 0; n < size; ++n) {
                const Prefix prefix{random_address(family, random), lengths.at(random() % lengths.size())};
                const std::uint32_t target = random() % (2 * target_count);
                const bool stays = target < target_count;
                live->set({prefix, stays ? std::optional{Fib::first_target + target} : std::nullopt},
                          changes);
                stays ? void(routes[BitPrefix::of(prefix)] = target)
                      : void(routes.erase(BitPrefix::of(prefix)));
            }
            changes.finish();
            live->reclaim();
            for (unsigned probe = 0; probe < 40; ++probe) {
                const IpAddress address = random_address(family, random);
                const auto expected = linear_search(routes, address);
                ASSERT_EQ(look_up(*fib, address), expected) << to_string(address);
                ASSERT_TRUE(expected == linear_search(before, address) ||
                            changes.matches(packet_to(address).key));
            }
        }
    }
}

TEST(LiveFib, AChangeSparesTheLongerPrefixesWithinIt) {
    LiveFib live{with_routes("[]"), nullptr};
    Changes earlier, changes;
    live.set(learnt("10.1.0.0/16", 1), earlier);
    live.set(learnt("10.0.0.0/8", 2), changes);
    changes.finish();
    for (const auto& [address, is_changed] : {std::pair{"9.255.255.255", false},
                                              {"10.0.255.255", true},
                                              {"10.1.0.0", false},
                                              {"10.1.255.255", false},
                                              {"10.2.0.0", true},
                                              {"11.0.0.0", false},
                                              {"a00::", false}})
        EXPECT_EQ(changes.matches(packet_to(IpAddress::parse(address).value()).key), is_changed) << address;
}

TEST(LiveFib, TheConfigWinsAnEqualPrefixAndAReloadKeepsWhatWasLearnt) {
    LiveFib live{with_routes("[{prefix: 10.0.0.0/8, via: 192.0.2.99}]"), nullptr};
    Changes changes;
    live.set(learnt("10.0.0.0/8", 1), changes);
    live.set(learnt("224.0.0.0/8", 1), changes);
    EXPECT_TRUE(changes.empty());
    live.set(learnt("10.1.0.0/16", 2), changes);
    EXPECT_EQ(look_up(*view_of(live), IpAddress::ipv4(0x0a000001)), 99);
    EXPECT_EQ(look_up(*view_of(live), IpAddress::ipv4(0x0a010001)), 2);
    EXPECT_EQ(look_up(*view_of(LiveFib{with_routes("[]"), &live}), IpAddress::ipv4(0x0a000001)), 1);
}

TEST(Trie, GroupsAreReusedOnceTheirRoutesAreGone) {
    Trie<std::uint32_t> trie{Family::ipv6, 26};
    for (std::uint8_t n = 1; n < 100; ++n) {
        const BitRange host = BitPrefix{AddressBits{n} << 120, 128}.range();
        trie.assign(host, 1);
        ASSERT_EQ(trie.groups_in_use(), 13);
        trie.assign(host, std::nullopt);
        trie.reclaim();
        ASSERT_EQ(trie.groups_in_use(), 0);
    }
}

TEST(LiveFib, AReaderNeverSeesAnotherRouteForAnUnchangedAddress) {
    LiveFib live{with_routes("[]"), nullptr};
    const auto fib = view_of(live);
    Changes changes;
    live.set(learnt("10.0.0.0/24", 1), changes);
    std::atomic<unsigned> reads = 0, wrong = 0;
    const std::jthread reader{[&](const std::stop_token& stop) {
        for (; !stop.stop_requested(); ++reads) wrong += look_up(*fib, IpAddress::ipv4(0x0a000001)) != 1;
    }};
    for (unsigned round = 0; round < 4000; ++round) {
        const auto target = round % 2 == 0 ? std::optional{2U} : std::nullopt;
        for (const char* prefix : {"10.0.0.128/25", "10.0.0.2/32", "10.0.0.0/16"})
            live.set(learnt(prefix, target), changes);
        if (round % 200 != 0) continue;
        for (const unsigned before = reads; reads < before + 2;) std::this_thread::yield();
        live.reclaim();
    }
    EXPECT_EQ(wrong, 0);
}

/// Looks up bursts on another thread while `change` runs again and again, and counts the answers that
/// `is_right` refuses. The addresses repeat through the burst.
unsigned wrong_answers(LiveFib& live, std::span<const IpAddress> addresses, unsigned rounds, auto change,
                       auto is_right) {
    const auto fib = view_of(live);
    std::vector<packet::Summary> burst;
    burst.reserve(cache::max_burst);
    for (std::size_t i = 0; i < cache::max_burst; ++i)
        burst.push_back(packet_to(addresses[i % addresses.size()]));
    std::atomic<unsigned> bursts = 0, wrong = 0;
    const std::jthread reader{[&](const std::stop_token& stop) {
        for (std::array<std::uint32_t, cache::max_burst> codes{}; !stop.stop_requested(); ++bursts) {
            fib->find(burst, codes.data());
            for (std::size_t i = 0; i < codes.size(); ++i) wrong += !is_right(i % addresses.size(), codes[i]);
        }
    }};
    for (unsigned round = 0; round < rounds; ++round) {
        change(round);
        if (round % (rounds / 4) != 0) continue;
        for (const unsigned before = bursts; bursts < before + 2;) std::this_thread::yield();
        live.reclaim();
    }
    return wrong;
}

TEST(LiveFib, AnAddressKeepsARouteWhileADefaultAndALongerPrefixReplaceEachOther) {
    for (const auto& [all, longer] : {std::pair{"0.0.0.0/0", "10.0.0.0/24"}, {"::/0", "2001::/24"}}) {
        LiveFib live{with_routes("[]"), nullptr};
        const std::array<std::vector<LearntRoute>, 2> batches{
            {{learnt(longer, std::nullopt), learnt(all, 1)}, {learnt(all, std::nullopt), learnt(longer, 2)}}};
        const auto change = [&](unsigned round) {
            Changes changes;
            live.set_all(batches.at(round % 2), changes);
        };
        change(1);
        const std::array addresses{Prefix::parse(longer)->address};
        const auto is_routed = [](std::size_t /*address*/, std::uint32_t code) {
            return code != Fib::no_route;
        };
        EXPECT_EQ(wrong_answers(live, addresses, 100'000, change, is_routed), 0) << longer;
    }
}

TEST(LiveFib, DuringARandomBatchEachAddressHasItsOldRouteOrItsNewOne) {
    std::mt19937 random{3};
    for (unsigned trial = 0; trial < 16; ++trial) {
        const Family family = trial % 2 == 0 ? Family::ipv4 : Family::ipv6;
        const IpAddress address = random_address(family, random);
        // Two tables over the same nested prefixes, and the batch that leads to each from the other.
        std::array<std::map<BitPrefix, std::uint32_t>, 2> tables;
        std::array<std::vector<LearntRoute>, 2> batches;
        std::vector<IpAddress> addresses{address};
        for (const std::uint8_t length : {0, 21, 22, 23, 24, 26}) {
            const Prefix prefix = Prefix{address, length}.network();
            addresses.push_back(address);
            addresses.back().bytes.at(length / 8) ^= length == 0 ? 1 : 0x80 >> length % 8;
            for (const std::size_t side : {0, 1}) {
                const std::uint32_t target = random() % (2 * target_count);
                if (target < target_count) tables.at(side)[BitPrefix::of(prefix)] = target;
                batches.at(side).push_back({prefix, target < target_count
                                                        ? std::optional{Fib::first_target + target}
                                                        : std::nullopt});
            }
        }
        for (auto& batch : batches) std::ranges::shuffle(batch, random);

        LiveFib live{with_routes("[]"), nullptr};
        const auto change = [&](unsigned round) {
            Changes changes;
            live.set_all(batches.at(round % 2), changes);
        };
        change(1);
        const auto fib = view_of(live);
        const auto is_old_or_new = [&](std::size_t at, std::uint32_t code) {
            return std::ranges::any_of(tables, [&](const auto& table) {
                return linear_search(table, addresses[at]) == gateway_of(*fib, code);
            });
        };
        EXPECT_EQ(wrong_answers(live, addresses, 4000, change, is_old_or_new), 0) << "trial " << trial;
    }
}

}  // namespace
}  // namespace sluice::route

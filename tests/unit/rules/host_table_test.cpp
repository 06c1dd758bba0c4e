#include <map>
#include <random>
#include <thread>

#include <gtest/gtest.h>

#include "sluice/rules/dynamic_set.hpp"
#include "sluice/rules/limiter.hpp"

namespace sluice::rules {
namespace {

using namespace std::chrono_literals;

packet::Prefix host_number(std::uint32_t number) {
    if (number % 2 == 0) return {packet::IpAddress::ipv4(0xc6120000 + number), 32};
    return {packet::address_of(packet::Family::ipv6, packet::AddressBits{0x20010db8} << 96 | number), 128};
}

packet::Summary sent_by(std::uint32_t host) {
    return {packet::FlowKey::of(host_number(host).address, host_number(host).address, {})};
}

bool has_host(const DynamicSet& set, std::uint32_t host, Time now) {
    const packet::Summary summary = sent_by(host);
    return set.find(&summary, 1, config::Side::src, now) != 0;
}

TEST(DynamicSet, NeverRefusesWhenAllItsOlderEntriesHaveExpired) {
    for (const std::uint32_t max : {1, 4, 10, 100, 1000}) {
        DynamicSet set{"tested", {.max = max}, {}};
        std::uint32_t refused = 0;
        for (std::uint32_t host = 0; host < 20'000; ++host) {
            const Time now = 1s + host / max * 5s;
            refused += set.add(host_number(host), now + 1s, now, DynamicSet::IfPresent::extend) ? 0 : 1;
        }
        EXPECT_EQ(refused, 0) << "max " << max;
    }
}

TEST(DynamicSet, AgreesWithAMapAndIsFullAtExactlyItsMax) {
    for (const std::uint32_t max : {1, 7, 100, 3000}) {
        DynamicSet set{"tested", {.max = max}, {}};
        std::map<packet::Prefix, Time> model;
        std::mt19937 random{max};
        for (Time now = 1ms; now < 12s; now += 1ms) {
            const std::uint32_t host = random() % (3 * max);
            const packet::Prefix prefix = host_number(host);
            if (now % (max * 100us + 1ms) < 1ms)
                std::erase_if(model, [&](const auto& each) { return each.second <= now; });
            const bool is_there = model.contains(prefix) && model[prefix] > now;
            ASSERT_EQ(has_host(set, host, now), is_there);
            if (random() % 8 == 0) {
                ASSERT_EQ(set.remove(prefix, now), is_there);
                model.erase(prefix);
                continue;
            }
            const Time expiry = now + 1ms + random() % (6 * max) * 1ms;
            const auto add = [&] { return set.add(prefix, expiry, now, DynamicSet::IfPresent::replace); };
            if (add() || (set.sweep(now) < max && add())) {
                model[prefix] = expiry;
            } else {
                ASSERT_EQ(set.sweep(now), max);
            }
        }
        std::map<packet::Prefix, Time> listed;
        set.for_each(12s, [&](const packet::Prefix& prefix, Time expiry) { listed[prefix] = expiry; });
        std::erase_if(model, [](const auto& each) { return each.second <= 12s; });
        EXPECT_EQ(listed, model);
        EXPECT_EQ(set.sweep(12s), model.size());
        EXPECT_LE(model.size(), max);
    }
}

TEST(DynamicSet, KeepsItsEntriesWhileThreadsAddAndExpireOthers) {
    constexpr std::uint32_t lasting = 200;
    DynamicSet set{"tested", {.max = 2 * lasting}, {}};
    for (std::uint32_t host = 0; host < lasting; ++host)
        ASSERT_TRUE(set.add(host_number(host), DynamicSet::forever, {}, DynamicSet::IfPresent::replace));
    const auto churn = [&](std::uint32_t seed) {
        std::mt19937 random{seed};
        for (Time now = 1ms; now < 50s; now += 1ms) {
            set.add(host_number(lasting + random() % 1000), now + 300ms, now, DynamicSet::IfPresent::extend);
            set.remove(host_number(lasting + random() % 1000), now);
            ASSERT_TRUE(has_host(set, random() % lasting, now));
            ASSERT_FALSE(has_host(set, 5000 + random() % 1000, now));
        }
    };
    {
        const std::jthread one{churn, 1}, two{churn, 2}, three{churn, 3};
    }
    EXPECT_EQ(set.sweep(1h), lasting);
}

unsigned passed_of(Limiter& limiter, std::uint32_t host, unsigned packets, Time now) {
    const packet::Summary summary = sent_by(host);
    unsigned passed = 0;
    for (unsigned i = 0; i < packets; ++i) passed += limiter.take(now, &summary, 1).within;
    return passed;
}

TEST(Limiter, ASpoofedFloodNeitherLocksOutNorUnthrottlesEarlierHosts) {
    Limiter limiter{{.rate = {.per_second = 1, .burst = 5}, .per = config::PerHost{}, .max_hosts = 100}};
    constexpr std::uint32_t greedy = 0, modest = 1;
    EXPECT_EQ(passed_of(limiter, greedy, 50, 1s), 5);
    EXPECT_EQ(passed_of(limiter, modest, 2, 1s), 2);
    unsigned without_room = 0;
    for (std::uint32_t spoofed = 2; spoofed < 30'000; ++spoofed) {
        const packet::Summary summary = sent_by(spoofed);
        const Limiter::Result result = limiter.take(1s + spoofed * 1ms, &summary, 1);
        ASSERT_EQ(result.within, 1);
        without_room += result.without_room;
    }
    EXPECT_GT(without_room, 20'000);
    for (const std::uint32_t host : {greedy, modest}) EXPECT_EQ(passed_of(limiter, host, 50, 31s), 5);
    EXPECT_EQ(passed_of(limiter, 40'000, 50, 33s), 5) << "the flood's entries have expired";
}

TEST(Limiter, EachHostGetsItsWholeBurstAndThenItsRate) {
    for (const double rate : {3.0, 7e3, 9e5}) {
        Limiter limiter{
            {.rate = {.per_second = rate, .burst = 1000}, .per = config::PerHost{}, .max_hosts = 10}};
        EXPECT_EQ(passed_of(limiter, 0, 2000, 1s), 1000);
        EXPECT_NEAR(passed_of(limiter, 0, 2000, 1s + Time{static_cast<long>(500e9 / rate)}), 500, 1);
        EXPECT_EQ(passed_of(limiter, 1, 2000, 1s), 1000);
    }
}

}  // namespace
}  // namespace sluice::rules

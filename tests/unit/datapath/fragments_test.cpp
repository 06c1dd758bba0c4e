// With tracking on, a datagram's fragments should fare as the whole datagram would on Linux, which
// reassembles it.

#include <algorithm>
#include <random>
#include <set>

#include "sluice/packet/headers.hpp"
#include "sluice/packet/rewrite.hpp"
#include "two_ports.hpp"

namespace sluice::test {
namespace {

using packet::Fate;

const std::array fragmented_flows{flow("203.0.113.7", "192.0.2.9"), flow("2001:db8:7::7", "2001:db8:9::9")};
const std::string masquerading = "nat: [{snat: masquerade}]\n";

/// Fragment `n` of a UDP datagram that has `count` fragments of `size` bytes.
Frame nth_fragment(const packet::FlowKey& key, std::uint16_t id, unsigned n, unsigned count,
                   unsigned size = 64) {
    using namespace packet;
    const bool is_ipv6 = key.has(FlowKey::ipv6), has_more = n + 1 < count;
    const unsigned headers = ethernet::size + (is_ipv6 ? ipv6::size : ipv4::size);
    Frame frame = trace::build_frame(key, {.length = static_cast<std::uint16_t>(headers + size)});
    store_be16(&frame[headers + udp::length], count * size);
    if (is_ipv6) {
        frame.insert(frame.begin() + headers, ipv6_fragment::size, 0);
        frame[headers] = std::exchange(frame[ethernet::size + ipv6::next_header], ipv6_fragment::protocol);
        store_be16(&frame[headers + ipv6_fragment::offset], n * size + has_more);
        store_be32(&frame[headers + ipv6_fragment::id], id);
        store_be16(&frame[ethernet::size + ipv6::payload_length], ipv6_fragment::size + size);
    } else {
        std::uint8_t* ip = &frame[ethernet::size];
        store_be16(ip + ipv4::id, id);
        store_be16(ip + ipv4::fragment, n * size / 8 | (has_more ? ipv4::more_fragments : 0));
        set_ipv4_checksum(ip);
    }
    return frame;
}

TEST(Fragments, ThousandsOfDatagramsInFlightLoseNone) {
    struct Case {
        std::vector<unsigned> order;
        std::uint16_t datagrams;
    };
    for (const auto& [order, datagrams] :
         {Case{{0, 1, 2}, 4096}, Case{{2, 1, 0}, 2048}, Case{{4, 1, 3, 2, 0}, 1000}}) {
        for (const packet::FlowKey& key : fragmented_flows) {
            RingRouter router{two_ports(masquerading), {.input = port::Input::endless_capture}};
            for (const unsigned n : order)
                for (std::uint16_t id = 0; id < datagrams; ++id)
                    router.send(nth_fragment(key, id, n, order.size()));
            EXPECT_EQ(router.settle().all[Fate::forward], order.size() * datagrams);
            expect_clean_stop(router);
        }
    }
}

TEST(Fragments, TheOldestEarlyOnesGiveWay) {
    constexpr std::uint16_t capacity = 4096, excess = 100;
    RingRouter router{two_ports(masquerading), {.input = port::Input::endless_capture}};
    for (std::uint16_t id = 0; id < capacity + excess; ++id)
        router.send(nth_fragment(fragmented_flows[0], id, 1, 2));
    for (std::uint16_t id = excess; id < capacity + excess; ++id)
        router.send(nth_fragment(fragmented_flows[0], id, 0, 2));
    const counters::Totals totals = router.settle();
    EXPECT_EQ(totals.all[Fate::orphan_fragment], excess);
    EXPECT_EQ(totals.all[Fate::forward], 2 * capacity);
    expect_clean_stop(router);
}

// Two workers have a port each unless they spread.
TEST(Fragments, EachLeavesWhateverItsOrderLinkAndDuplicates) {
    constexpr unsigned datagrams = 200, count = 4;
    for (const auto& [workers, spread] : {std::pair{1U, "never"}, {2U, "never"}, {3U, "always"}}) {
        SCOPED_TRACE(workers);
        RingRouter router{two_ports(masquerading + "lcores: {spread: " + spread + "}"),
                          {.workers = workers, .input = port::Input::endless_capture}};
        std::mt19937 random{workers};
        for (std::uint16_t id = 0; id < datagrams; ++id) {
            std::array<unsigned, count + 2> order{0, 1, 2, 3};
            for (std::size_t at = count; at < order.size(); ++at) order[at] = random() % count;
            std::ranges::shuffle(order, random);
            for (const unsigned n : order)
                router.send(nth_fragment(fragmented_flows[id % 2], id, n, count),
                            id % 4 < 2 ? 0 : random() % 2);
        }
        // A duplicate that comes after its datagram is complete waits for a first fragment in vain.
        std::set<std::pair<std::uint32_t, unsigned>> left;
        router.wait_until([&] {
            for (const Frame& frame : std::exchange(router.output[1], {})) {
                const packet::ParsedIp parsed = parse_frame(frame);
                EXPECT_EQ(to_string(parsed.summary.key.src()),
                          parsed.place.id % 2 == 0 ? "198.18.1.1" : "2001:db8:1::1");
                left.emplace(parsed.place.id, parsed.place.offset);
            }
            return left.size() == datagrams * count ||
                   router.dataplane().totals().all[Fate::orphan_fragment] != 0;
        });
        EXPECT_EQ(left.size(), datagrams * count);
        EXPECT_EQ(router.dataplane().totals().all[Fate::nat_ports_full], 0)
            << "workers race to open each flow";
        expect_clean_stop(router);
    }
}

TEST(Fragments, OneFromAnotherLinkMeetsTheRulesForThatLink) {
    for (const std::size_t workers : {1, 2}) {
        RingRouter router{two_ports("default_action: drop\nrules: [{state: established}, {in: lan}]"),
                          {.workers = workers}};
        const packet::FlowKey& key = fragmented_flows[0];
        for (const auto& [n, port] : {std::pair{0, 0}, {1, 1}, {0, 1}, {2, 0}, {1, 0}}) {
            router.send(nth_fragment(key, 1, n, 3), port);
            router.settle();
        }
        EXPECT_EQ(router.settle().all[Fate::default_action], 2);
        EXPECT_EQ(router.settle().all[Fate::forward], 3);
    }
}

TEST(Fragments, NoneMayOverwriteTheFirst) {
    for (const packet::FlowKey& key : fragmented_flows) {
        RingRouter router{two_ports(masquerading)};
        router.send(nth_fragment(key, 1, 0, 2, 64));
        router.send(nth_fragment(key, 1, 1, 2, 56));
        EXPECT_EQ(router.settle().all[Fate::bad_fragment], 1);
    }
}

/// Sends 100 datagrams of 8 fragments, each with 1,000 bytes of IP, and returns the frames that leave.
std::vector<Frame> through_limit(const std::string& rules, const packet::FlowKey& key, bool interleaved) {
    constexpr unsigned datagrams = 100, count = 8;
    RingRouter router{two_ports(masquerading + rules), {.input = port::Input::endless_capture}};
    for (unsigned at = 0; at < datagrams * count; ++at) {
        const unsigned id = interleaved ? at % datagrams : at / count;
        router.send(nth_fragment(key, id, interleaved ? at / datagrams : at % count, count,
                                 key.has(packet::FlowKey::ipv6) ? 952 : 976));
    }
    router.settle();
    return router.output[1];
}

TEST(Fragments, ALimitInBytesChargesForAllAndOneInPacketsForTheDatagram) {
    const std::string bytes = "{rate: 8bit/s, burst: 76000}";
    for (const packet::FlowKey& key : fragmented_flows) {
        for (const std::string& rules :
             {"rules: [{over_limit: " + bytes + ", action: drop}]",
              "default_action: drop\nrules: [{limit: " + bytes + "}]",
              std::string{"rules: [{over_limit: {rate: 1/day, burst: 10}, action: drop}]"}})
            EXPECT_EQ(through_limit(rules, key, false).size(), 10 * 8) << rules;

        // First fragments that come together win no more than the credit of one datagram.
        EXPECT_LE(through_limit("rules: [{over_limit: " + bytes + ", action: drop}]", key, true).size(),
                  76 + 74);

        const std::vector<Frame> demoted = through_limit(
            "rules: [{limit: {rate: 1Gbit/s, burst: 1000000}, action: continue}, {over_limit: " + bytes +
                ", dscp: 8}]",
            key, false);
        EXPECT_EQ(std::ranges::count(demoted, 8,
                                     [&](const Frame& frame) {
                                         return dscp_of(key.family(), &frame[packet::ethernet::size]);
                                     }),
                  90 * 8);
    }
}

TEST(Fragments, ADuplicateThatExceedsALimitDoesNotStopItsDatagram) {
    RingRouter router{
        two_ports(masquerading + "rules: [{over_limit: {rate: 1/day, burst: 1}, action: drop}]")};
    for (const unsigned n : {0, 0, 1, 2}) router.send(nth_fragment(fragmented_flows[0], 1, n, 3));
    EXPECT_EQ(router.settle().all[Fate::forward], 3);
}

TEST(Fragments, NoneLeavesWithAnAddressThatMasqueradeHasLost) {
    config::Config config = two_ports(masquerading);
    RingRouter router{config};
    router.send(nth_fragment(fragmented_flows[0], 1, 0, 2));
    router.settle();
    config.interfaces[1].addresses[0] = packet::Prefix::parse("198.18.1.9/24").value();
    router.reload(config);
    router.output[1].clear();
    router.send(nth_fragment(fragmented_flows[0], 1, 1, 2));
    for (const unsigned n : {0, 1}) router.send(nth_fragment(fragmented_flows[0], 2, n, 2));
    EXPECT_EQ(router.settle().all[Fate::nat_no_address], 1);
    ASSERT_EQ(router.output[1].size(), 2);
    for (const Frame& frame : router.output[1])
        EXPECT_EQ(to_string(parse_frame(frame).summary.key.src()), "198.18.1.9");
}

}  // namespace
}  // namespace sluice::test

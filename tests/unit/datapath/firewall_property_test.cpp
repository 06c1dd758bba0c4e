#include "sluice/packet/rewrite.hpp"
#include "support/random_firewall.hpp"
#include "two_ports.hpp"

namespace sluice::test {
namespace {

/// Packets that differ within their flows go through a random firewall, against an interpreter.
class FirewallTrial {
public:
    FirewallTrial(std::uint64_t seed, unsigned rules, std::size_t cache_entries)
        : firewall_(seed, rules), config_(firewall_.config()), random_(seed) {
        config_.cache.entries = cache_entries;
        config_.cache.policy = seed % 2 == 0 ? "adaptive" : "lru";
        config_.lcores.spread = config::Lcores::Spread::always;
        const RuleInterpreter interpreter{config_};
        std::vector<packet::FlowKey> flows(100);
        std::ranges::generate(flows, [&] { return firewall_.key(); });
        for (std::size_t flow = 0; sent_.size() < 1200;
             flow = random_() % 2 == 0 ? flow : random_() % flows.size()) {
            const TestPacket next = firewall_.packet_of(flows[flow]);
            const auto expected = interpreter(next);
            // A host on a link would have to be asked for its MAC.
            if (expected && (expected->fate != packet::Fate::forward || expected->hops.front().gateway))
                sent_.push_back({flow, next, *expected});
        }
    }

    counters::Totals run(const RingRouterOptions& options) {
        RingRouter router{config_, options};
        for (std::uint32_t number = 0; number < sent_.size(); ++number)
            router.send(frame_of(number), static_cast<std::size_t>(sent_[number].packet.key.in));
        const counters::Totals totals = router.settle();
        check_frames(router);
        check_counts(totals);
        expect_clean_stop(router);
        return totals;
    }

private:
    struct Sent {
        std::size_t flow;
        TestPacket packet;
        RuleInterpreter::Result expected;
    };

    [[nodiscard]] Frame frame_of(std::uint32_t number) const {
        const TestPacket& sent = sent_[number].packet;
        Frame frame = numbered(sent.key, number,
                               {.length = packet::ethernet::size + sent.length,
                                .tcp_flags = sent.tcp_flags,
                                .ttl = sent.ttl,
                                .dst_mac = *config_.interface(sent.key.in).mac});
        std::uint8_t* ip = &frame[packet::ethernet::size];
        packet::set_dscp(sent.key.family(), ip, sent.dscp);
        if (!carries_ports(sent.key.protocol))
            packet::store(ip + parse_frame(frame).transport_offset,
                          std::array{sent.icmp_type, sent.icmp_code});
        return frame;
    }

    void check_frames(const RingRouter& router) const {
        // By flow and rule, since a rule's `via` may send some of a flow's packets another way.
        std::map<std::pair<std::size_t, classify::RuleId>, packet::MacAddress> paths;
        for (const std::vector<Frame>& of_port : router.output) {
            std::map<std::size_t, std::uint32_t> latest;
            for (const Frame& frame : of_port) {
                const auto& [flow, sent, expected] = sent_.at(number_of(frame));
                SCOPED_TRACE(describe(sent.key));
                ASSERT_EQ(expected.fate, packet::Fate::forward);
                ASSERT_EQ(dscp_of(sent.key.family(), &frame[packet::ethernet::size]),
                          expected.dscp == classify::Verdict::keep_dscp ? sent.dscp : expected.dscp);
                const auto to = packet::load<packet::MacAddress>(frame.data());
                ASSERT_TRUE(std::ranges::any_of(config_.neighbors, [&, &hops = expected.hops](
                                                                       const config::Neighbor& each) {
                    return each.mac == to &&
                           std::ranges::count(hops, route::NextHop{each.at.interface, each.at.address}) != 0;
                }));
                ASSERT_EQ(paths.try_emplace({flow, expected.rule}, to).first->second, to)
                    << "the flow changed paths";
                ASSERT_LE(std::exchange(latest[flow], number_of(frame)), number_of(frame))
                    << "the flow was reordered";
            }
        }
    }

    void check_counts(const counters::Totals& totals) const {
        std::map<packet::Fate, std::uint64_t> fates;
        std::vector<std::uint64_t> rules(totals.rules.size() + 1);
        for (const Sent& sent : sent_) {
            ++fates[sent.expected.fate];
            ++rules[static_cast<std::size_t>(sent.expected.rule)];
            for (const classify::RuleId rule : sent.expected.continued)
                ++rules[static_cast<std::size_t>(rule)];
        }
        fates[packet::Fate::local] -= totals.all[packet::Fate::host_queue_full];
        for (const auto& [fate, count] : fates) EXPECT_EQ(totals.all[fate], count) << name(fate);
        for (std::size_t i = 0; i < totals.rules.size(); ++i)
            ASSERT_EQ(totals.rules[i].packets, rules[i + 1]) << "rule" << i;
    }

    RandomFirewall firewall_;
    config::Config config_;
    std::mt19937_64 random_;
    std::vector<Sent> sent_;
};

TEST(FirewallProperty, EachPacketGetsTheInterpretersVerdictInOrder) {
    constexpr datapath::BypassSchedule often{.warm_up = 1, .trial = 1, .stay = 2, .saturating_burst = 1};
    std::uint64_t seed = 0, judged = 0, packets = 0;
    for (const std::size_t entries : {1, 4, 64, 2048}) {
        for (const std::size_t workers : {1, 2, 3, 4}) {
            for (const unsigned rules : {12, 40, 300}) {
                SCOPED_TRACE("seed " + std::to_string(++seed));
                const counters::Totals totals = FirewallTrial{seed, rules, entries}.run(
                    {.workers = workers,
                     .slow_path = seed / 2 % 2,
                     .input = port::Input::endless_capture,
                     .bypass = seed % 8 == 0 ? std::optional{often} : std::nullopt,
                     .mbufs = 4096});
                judged += totals.all.judged;
                packets += totals.received;
            }
        }
    }
    EXPECT_GT(judged, packets / 10);
    EXPECT_LT(judged, packets * 9 / 10) << "cached verdicts were hardly tested";
}

}  // namespace
}  // namespace sluice::test

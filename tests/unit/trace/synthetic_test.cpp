#include <map>
#include <numeric>
#include <set>
#include <tuple>

#include <gtest/gtest.h>

#include "capture_bytes.hpp"
#include "sluice/packet/checksum.hpp"
#include "sluice/trace/traffic_generator.hpp"

namespace sluice::trace::testing {
namespace {

using packet::FlowKey;
using packet::Protocol;

std::pair<std::uint64_t, std::uint64_t> head_of(const FlowKey& key) {
    return {packet::load<std::uint64_t>(&key.src_head), packet::load<std::uint64_t>(&key.sport_be)};
}

/// Packets a flow, the longest first.
std::vector<double> flow_lengths(std::string_view preset, int packets) {
    TrafficGenerator generator{traffic_preset(preset), {}};
    std::map<std::pair<std::uint64_t, std::uint64_t>, int> counts;
    for (; packets > 0; --packets) ++counts[head_of(generator.next().key)];
    std::vector<double> lengths;
    lengths.reserve(counts.size());
    for (const auto& [key, count] : counts) lengths.push_back(count);
    std::sort(lengths.rbegin(), lengths.rend());
    return lengths;
}

bool rule_matches(const SyntheticRule& rule, const FlowKey& key) {
    const auto within = [](const SyntheticRule::Network& network, const packet::IpAddress& address) {
        return packet::Prefix{packet::IpAddress::ipv4(network.address), network.length}.contains(address);
    };
    return rule.protocol.value_or(key.protocol) == key.protocol && key.sport() >= rule.sport.low &&
           key.dport() >= rule.dport.low && key.dport() <= rule.dport.high && within(rule.src, key.src()) &&
           within(rule.dst, key.dst());
}

TEST(FrameBuilder, FramesParseBackToTheirKey) {
    for (const auto family : {packet::Family::ipv4, packet::Family::ipv6}) {
        for (const auto protocol :
             {Protocol::tcp, Protocol::udp, Protocol::sctp, Protocol::icmp, Protocol{47}}) {
            const FlowKey key = sample_key(family, protocol);
            const Blob frame = build_frame(key, {.length = 101, .payload = "hello"});
            const auto ip = packet::Bytes{frame}.subspan(14);
            const auto parsed = parse_ip(family, ip, ip.size(), packet::Origin::wire);
            EXPECT_EQ(parsed.fate, packet::Fate::forward);
            EXPECT_EQ(parsed.summary.key, key);
            EXPECT_EQ(parsed.length, 87);
            if (protocol != Protocol::tcp && protocol != Protocol::udp) continue;
            const auto segment = ip.subspan(parsed.transport_offset);
            EXPECT_EQ(ip[parsed.payload_offset], 'h');
            EXPECT_EQ(packet::Checksum{}
                          .add_pseudo_header(key.src(), key.dst(), protocol, segment.size())
                          .add(segment)
                          .value(),
                      0);
        }
    }
}

TEST(Presets, HaveThePublishedSharesOfShortAndLongFlows) {
    constexpr int packets = 1'000'000;
    for (const auto& [preset, of_flows, of_packets] :
         {std::tuple{"core", 0.58, 0.055}, {"scan", 0.95, 0.25}}) {
        SCOPED_TRACE(preset);
        const std::vector<double> lengths = flow_lengths(preset, packets);
        const double singles = std::count(lengths.begin(), lengths.end(), 1);
        EXPECT_NEAR(singles / lengths.size(), of_flows, 0.015);
        EXPECT_NEAR(singles / packets, of_packets, 0.005);
        EXPECT_NEAR(std::accumulate(lengths.data(), &lengths[lengths.size() / 500], 0.0) / packets, 0.52,
                    0.02);
    }
}

TEST(Presets, AllMissRepeatsNoFlowSoon) {
    EXPECT_EQ(flow_lengths("all-miss", 64'512).front(), 1);
}

TEST(Presets, GameFlowsKeepTheirTick) {
    TrafficGenerator generator{traffic_preset("game"), {}};
    std::vector<SyntheticPacket> packets(20'000);
    std::generate(packets.begin(), packets.end(), [&] { return generator.next(); });
    const FlowKey player = packets[100].key;
    std::erase_if(packets, [&](const SyntheticPacket& packet) { return packet.key != player; });
    ASSERT_GT(packets.size(), 10);
    const double tick = (packets.back().time - packets.front().time).count() / (packets.size() - 1.0);
    for (std::size_t at = 1; at < packets.size(); ++at) {
        EXPECT_NEAR((packets[at].time - packets[at - 1].time).count(), tick, 0.15 * tick);
    }
}

TEST(TrafficGenerator, FlowsAreInOrderAndMatchARule) {
    for (const std::size_t rule_count : {1, 200}) {
        TrafficGenerator generator{traffic_preset("core"), {.seed = 3, .rule_count = rule_count}};
        std::chrono::nanoseconds before{};
        for (int left = 5000; left > 0; --left) {
            const SyntheticPacket packet = generator.next();
            ASSERT_GE(packet.time, std::exchange(before, packet.time));
            ASSERT_TRUE((packet.tcp_flags & packet::tcp_syn) == 0 || packet.number == 0);
            ASSERT_TRUE(
                std::any_of(generator.rules().begin(), generator.rules().end(),
                            [&](const SyntheticRule& rule) { return rule_matches(rule, packet.key); }));
        }
    }
}

TEST(SyntheticRules, FiftyThousandAreDistinct) {
    Random random{1};
    const SyntheticRules rules{50'000, random};
    std::set<std::string> lines;
    for (const SyntheticRule& rule : rules.all()) lines.insert(to_classbench(rule));
    EXPECT_EQ(lines.size(), 50'000);
}

}  // namespace
}  // namespace sluice::trace::testing

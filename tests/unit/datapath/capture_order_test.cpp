// With a capture as the input, one worker's output depends on neither the bursts nor the slow-path mode.

#include <random>

#include "support/random_gateway.hpp"
#include "support/wire_packet.hpp"
#include "two_ports.hpp"

namespace sluice::test {
namespace {

/// Requests and their replies, all on one port, recorded from a router that settles after every packet.
class RecordedExchanges {
public:
    RecordedExchanges(std::uint64_t seed, unsigned most_connections)
        : random_(seed),
          yaml_(RandomGateway::network() + fmt::format("conntrack: {{max: {}}}", most_connections) + R"(
default_action: drop
rules:
  - {state: [established, related], dscp: 10}
  - {dport: 8003, action: drop}
  - {state: new, src: [198.18.0.0/24, "2001:db8::/64"], dscp: 20}
nat:
  - {out: wan, snat: masquerade}
  - {dst: 198.18.40.0/24, dnat: 198.18.0.4}
  - {dst: "2001:db8:40::/64", dnat: "2001:db8::4"}
)") {}

    /// `script` gets the number of a step, and calls exchange().
    void record(unsigned steps, const std::function<void(unsigned)>& script) {
        RingRouter router{config::parse_config(yaml_ + "cache: {policy: none}"), {.mbufs = 4096}};
        recorder_ = &router;
        for (unsigned step = 0; step < steps; ++step) script(step);
        expected_ = by_flow(router);
        totals_ = router.settle();
    }

    unsigned below(unsigned limit) { return random_() % limit; }

    /// From one of two clients on `lan`.
    FiveTuple request(packet::Protocol protocol, unsigned port_offset,
                      RandomGateway::Network server = RandomGateway::internet) {
        const packet::Family family = below(3) == 0 ? packet::Family::ipv6 : packet::Family::ipv4;
        const bool is_echo = !carries_ports(protocol);
        return {RandomGateway::host(family, RandomGateway::lan, 2 + below(2)),
                RandomGateway::host(family, server, 4 - below(2)),
                static_cast<std::uint16_t>(RandomGateway::first_sport + port_offset),
                static_cast<std::uint16_t>(is_echo ? 0 : RandomGateway::first_dport + below(4)),
                is_echo ? icmp_of(family) : protocol};
    }

    /// The two sides take turns, with a packet for each of `tcp_flags`, whatever the protocol.
    void exchange(const FiveTuple& first, const std::vector<std::uint8_t>& tcp_flags) {
        FiveTuple next = first;
        for (const std::uint8_t flags : tcp_flags) {
            const auto number = static_cast<std::uint32_t>(sent_.size());
            recorder_->send(
                sent_.emplace_back(WirePacket{.tuple = next, .number = number, .tcp_flags = flags}).frame());
            recorder_->settle();
            for (const std::vector<Frame>& of_port : recorder_->output)
                if (!of_port.empty() && number_of(of_port.back()) == number)
                    next = five_tuple_of(of_port.back());
            next = next.reversed();
        }
    }

    /// Sends all packets back to back, in each mode.
    void expect_the_same_output() const {
        for (const std::size_t slow_path : {0, 1}) {
            for (const std::string cache : {"entries: 4", "entries: 2048", "policy: none"}) {
                SCOPED_TRACE(fmt::format("{} slow-path lcores, {}", slow_path, cache));
                RingRouter router{
                    config::parse_config(yaml_ + "cache: {" + cache + "}"),
                    {.slow_path = slow_path, .input = port::Input::endless_capture, .mbufs = 4096}};
                std::vector<rte_mbuf*> frames;
                frames.reserve(sent_.size());
                for (const WirePacket& each : sent_) frames.push_back(router.mbuf(each.frame()));
                for (rte_mbuf* frame : frames) router.send(frame);
                const counters::Totals totals = router.settle();
                Flows flows = by_flow(router);
                for (const auto& [flow, expected] : expected_)
                    ASSERT_TRUE(flows[flow] == expected) << describe(flow);
                for (std::size_t fate = 0; fate < packet::fate_count; ++fate) {
                    const auto each = static_cast<packet::Fate>(fate);
                    EXPECT_EQ(totals.all[each], totals_.all[each]) << name(each);
                }
                expect_clean_stop(router);
            }
        }
    }

    [[nodiscard]] const counters::Totals& totals() const { return totals_; }

private:
    using Flows = std::map<FiveTuple, std::vector<Frame>>;

    static std::string describe(const FiveTuple& flow) {
        return fmt::format("{} port {} to {} port {}", to_string(flow.src), flow.sport, to_string(flow.dst),
                           flow.dport);
    }

    [[nodiscard]] Flows by_flow(const RingRouter& router) const {
        Flows flows;
        for (const std::vector<Frame>& of_port : router.output)
            for (const Frame& frame : of_port) flows[sent_.at(number_of(frame)).tuple].push_back(frame);
        return flows;
    }

    std::mt19937_64 random_;
    std::string yaml_;
    RingRouter* recorder_ = nullptr;
    std::vector<WirePacket> sent_;
    Flows expected_;
    counters::Totals totals_;
};

// Which port a new connection gets depends on whether a segment that ends its rival has passed it. So only
// UDP and ICMP compete for ports here, and each TCP conversation has its own.
TEST(CaptureOrder, NoReplyOvertakesItsRequestAndPortsAreChosenInOrder) {
    using namespace packet;
    constexpr std::uint8_t syn_ack = tcp_syn | tcp_ack, fin = tcp_fin | tcp_ack;
    const std::vector<std::vector<std::uint8_t>> conversations{
        {tcp_syn, syn_ack, tcp_ack, tcp_ack, fin, fin, tcp_ack},
        {tcp_syn, syn_ack, tcp_rst},
        {tcp_syn, tcp_rst},
        {tcp_ack, tcp_ack}};
    for (const std::uint64_t seed : {1, 2}) {
        RecordedExchanges trial{seed, 4096};
        trial.record(200, [&](unsigned step) {
            if (trial.below(4) != 0) {
                const Protocol protocol = trial.below(3) == 0 ? Protocol::icmp : Protocol::udp;
                const FiveTuple request = trial.request(protocol, step / 16);
                return trial.exchange(request, std::vector<std::uint8_t>(1 + trial.below(4)));
            }
            const FiveTuple request = trial.request(Protocol::tcp, step);
            for (unsigned count = 1 + trial.below(2); count != 0; --count)
                trial.exchange(request, conversations[trial.below(conversations.size())]);
        });
        EXPECT_GT(trial.totals().all[Fate::forward], trial.totals().received / 2);
        trial.expect_the_same_output();
    }
}

// Such a reply has neither address of its request.
TEST(CaptureOrder, AReplyFindsAConnectionWhoseSourceAndDestinationAreBothTranslated) {
    RecordedExchanges trial{1, 4096};
    trial.record(100, [&](unsigned step) {
        trial.exchange(trial.request(packet::Protocol::udp, step / 4, RandomGateway::virtual_servers),
                       {0, 0});
    });
    EXPECT_GT(trial.totals().rules.front().packets, 50) << "too few replies were established";
    trial.expect_the_same_output();
}

// Which of several unanswered connections is evicted depends on when their memory was reused. So here an
// unanswered connection has a port of its own, and is never heard of again.
TEST(CaptureOrder, TheSameConnectionsGetIntoAFullTable) {
    for (const unsigned most_connections : {1, 8, 40}) {
        RecordedExchanges trial{most_connections, most_connections};
        trial.record(160, [&](unsigned step) {
            const bool is_answered = step > 10 && trial.below(2) == 0;
            trial.exchange(trial.request(packet::Protocol::udp, is_answered ? step / 32 : 100 + step),
                           std::vector<std::uint8_t>(is_answered ? 2 : 1));
        });
        EXPECT_GT(trial.totals().all[packet::Fate::conntrack_full], 0);
        EXPECT_GT(trial.totals().connections.value().evicted, 0);
        trial.expect_the_same_output();
    }
}

}  // namespace
}  // namespace sluice::test

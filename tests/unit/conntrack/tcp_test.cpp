// The answers here are those of Linux's conntrack, of RFC 5961 and of RFC 7323.

#include "sluice/conntrack/tcp.hpp"

#include <map>

#include <gtest/gtest.h>

#include "support/linux_tcp_states.hpp"
#include "test_segment.hpp"

namespace sluice::conntrack {
namespace {

using namespace std::chrono_literals;

constexpr unsigned syn = packet::tcp_syn, ack = packet::tcp_ack, rst = packet::tcp_rst, syn_ack = syn | ack,
                   fin = packet::tcp_fin | ack;
using Script = std::vector<std::pair<Direction, unsigned>>;
const Script handshake{{original, syn}, {reply, syn_ack}, {original, ack}};

/// Two well-behaved hosts, and the tracker between them. A second passes before each segment.
class TcpPeers {
public:
    explicit TcpPeers(const Script& script = {}, bool has_nat = false) {
        connection_.reset(tcp_tuple(), tcp_tuple(has_nat ? "198.18.1.1" : "198.18.0.2"), 0, now_);
        play(script);
    }

    /// What a host would send next. It acknowledges all that the other has sent.
    [[nodiscard]] TestSegment next(Direction from, unsigned flags = ack) const {
        return {.flags = flags,
                .sequence = (flags & syn) != 0 ? first[from] : first[from] + 1 + sent_[from],
                .ack = (flags & ack) != 0 ? first[other(from)] + 1 + sent_[other(from)] : 0};
    }

    /// The hosts take no notice of this segment, as if it were forged.
    Effect inject(Direction from, TestSegment segment) {
        return connection_.track_general(from, segment.datagram(), now_ += 1s);
    }
    Effect send(Direction from, const TestSegment& segment) {
        sent_[from] += segment.length + ((segment.flags & packet::tcp_fin) != 0);
        return inject(from, segment);
    }
    void play(const Script& script) {
        for (const auto& [from, flags] : script) EXPECT_LE(send(from, next(from, flags)), Effect::new_status);
    }

    /// Whether the host's next segment is valid with its sequence and acknowledgment numbers moved on.
    bool accepts(Direction from, unsigned flags, std::uint32_t sequence_shift, std::uint32_t ack_shift = 0) {
        TestSegment segment = next(from, flags);
        segment.sequence += sequence_shift;
        segment.ack += ack_shift;
        return inject(from, segment) != Effect::invalid;
    }

    [[nodiscard]] std::string_view state() const { return connection_.state_name(); }
    [[nodiscard]] Time time_left() const { return Time{connection_.expires} - now_; }

    /// The initial sequence numbers. The client's wrap around at once.
    std::array<std::uint32_t, 2> first{0xffff'ff00, 500'000};

private:
    Connection connection_{};
    std::array<std::uint32_t, 2> sent_{};
    Time now_ = 1h;
};

/// The segments that lead to each state.
std::map<std::string_view, Script> scripts_by_state() {
    std::map<std::string_view, Script> scripts{{"none", {}}};
    const auto add = [&](std::string_view to, std::string_view from, Direction sender, unsigned flags) {
        (scripts[to] = scripts.at(from)).emplace_back(sender, flags);
    };
    add("syn_sent", "none", original, syn);
    add("syn_sent2", "syn_sent", reply, syn);
    add("syn_recv", "syn_sent", reply, syn_ack);
    add("established", "syn_recv", original, ack);
    add("close", "established", original, rst);
    add("fin_wait", "established", original, fin);
    add("close_wait", "fin_wait", reply, ack);
    add("last_ack", "close_wait", reply, fin);
    add("time_wait", "last_ack", original, ack);
    return scripts;
}

TEST(Tcp, EverySegmentInEveryStateHasTheEffectThatItHasOnLinux) {
    for (const auto& [state, script] : scripts_by_state()) {
        for (const Direction from : {original, reply}) {
            for (const unsigned flags : {syn, syn_ack, ack, fin, rst}) {
                SCOPED_TRACE(testing::Message() << state << ", direction " << from << ", flags " << flags);
                TcpPeers peers{script};
                ASSERT_EQ(peers.state(), state);
                const Time time_left = peers.time_left();
                const std::string_view next = test::linux_tcp_transition(state, flags, from == reply);
                const Effect effect = peers.send(from, peers.next(from, flags));
                if (next == "invalid" || next == "ignored") {
                    EXPECT_TRUE(next == "invalid" ? effect == Effect::invalid : effect <= Effect::new_status);
                    EXPECT_EQ(peers.state(), state);
                    EXPECT_EQ(peers.time_left(), time_left - 1s);
                } else if (next == "syn_sent" && (state == "time_wait" || state == "close")) {
                    EXPECT_EQ(effect, Effect::reopens);
                } else if (flags == rst && state == "syn_sent") {
                    EXPECT_EQ(effect, Effect::ends) << "a reset ends an unanswered connection at once";
                } else {
                    EXPECT_LE(effect, Effect::new_status);
                    EXPECT_EQ(peers.state(), next);
                }
            }
        }
    }
}

// With NAT, RFC 5382 (REQ-5) asks for four minutes while a connection opens or closes. The time in
// `syn_sent2` runs from the first SYN.
TEST(Tcp, EachStateHasTheTimeoutOfLinux) {
    const std::map<std::string_view, std::pair<Time, Time>> without_and_with_nat{
        {"syn_sent", {120s, 240s}}, {"syn_sent2", {119s, 239s}},
        {"syn_recv", {60s, 240s}},  {"established", {432'000s, 432'000s}},
        {"fin_wait", {120s, 240s}}, {"close_wait", {60s, 240s}},
        {"last_ack", {30s, 240s}},  {"time_wait", {120s, 120s}},
        {"close", {10s, 10s}}};
    for (const auto& [state, timeouts] : without_and_with_nat) {
        const Script script = scripts_by_state().at(state);
        EXPECT_EQ(TcpPeers(script, false).time_left(), timeouts.first) << state;
        EXPECT_EQ(TcpPeers(script, true).time_left(), timeouts.second) << state;
    }
    EXPECT_EQ(TcpPeers({{original, syn}, {original, syn}}).time_left(), 119s)
        << "a repeated SYN renews nothing";
    EXPECT_EQ(TcpPeers({{original, ack}}).time_left(), 300s) << "it is picked up, and has no answer";
}

TEST(Tcp, UnacknowledgedDataOrAClosedWindowShortensTheTimeout) {
    TcpPeers peers{handshake};
    TestSegment data = peers.next(original);
    data.length = 500;
    peers.send(original, data);
    EXPECT_EQ(peers.time_left(), 300s);
    peers.play({{reply, ack}});
    EXPECT_EQ(peers.time_left(), 432'000s);
    TestSegment full = peers.next(reply);
    full.window = 0;
    peers.send(reply, full);
    EXPECT_EQ(peers.time_left(), 300s);
}

TEST(Tcp, FlagsThatNoHostSendsAreInvalid) {
    using namespace packet;
    constexpr unsigned urg = 32;
    const std::vector<unsigned> valid{syn, syn | urg, syn_ack, rst,      rst | ack,
                                      fin, fin | urg, ack,     ack | urg};
    for (unsigned flags = 0; flags < 256; ++flags) {
        const unsigned examined = flags & (syn | fin | rst | urg);  // PSH, ECE and CWR do not count.
        TestSegment segment{.flags = flags};
        EXPECT_EQ(may_open_tcp(segment.datagram()), (examined & ~urg) == syn || (examined & ~urg) == ack)
            << flags;
        EXPECT_EQ(TcpPeers{handshake}.accepts((flags & ack) != 0 ? reply : original, flags, 0),
                  std::ranges::count(valid, examined) != 0)
            << flags;
    }
}

TEST(Tcp, ASimultaneousOpenIsEstablishedByEitherAck) {
    for (const Direction last : {original, reply})
        EXPECT_EQ(
            TcpPeers({{original, syn}, {reply, syn}, {original, syn_ack}, {reply, syn_ack}, {last, ack}})
                .state(),
            "established");
}

// RFC 5961 section 3.2. The receiver answers an inexact reset with a challenge ACK, so that reset must pass.
TEST(Tcp, OnlyAResetAtTheExpectedNumberCloses) {
    for (const Direction from : {original, reply}) {
        TcpPeers peers{handshake};
        EXPECT_FALSE(peers.accepts(from, rst, -1));
        EXPECT_FALSE(peers.accepts(from, rst, 100'000));
        EXPECT_TRUE(peers.accepts(from, rst, 500));
        EXPECT_EQ(peers.state(), "established");
        EXPECT_TRUE(peers.accepts(from, rst, 0));
        EXPECT_EQ(peers.state(), "close");
    }
}

// RFC 5961 section 4.2: a client that has restarted sends a SYN, gets a challenge ACK, and resets.
TEST(Tcp, ASynInAnOpenConnectionPassesAndClosesNothing) {
    TcpPeers peers{handshake};
    EXPECT_TRUE(peers.accepts(original, syn, 1'000'000));
    peers.play({{reply, ack}});
    EXPECT_EQ(peers.state(), "established");
    peers.play({{original, rst}});
    EXPECT_EQ(peers.inject(original, peers.next(original, syn)), Effect::reopens);
}

// RFC 9293 section 3.5.1, where the tracker has forgotten the old connection and the server has not.
TEST(Tcp, AResetThatAnswersAChallengeAckPasses) {
    for (const std::uint32_t old_number : {500'000'000U, 3'000'000'000U}) {
        TcpPeers peers{{{original, syn}}};
        EXPECT_LE(peers.inject(reply, {.sequence = 77, .ack = old_number}), Effect::new_status);
        EXPECT_EQ(peers.inject(original, {.flags = rst, .sequence = 500'000'001}), Effect::invalid);
        EXPECT_EQ(peers.state(), "syn_sent");
        EXPECT_EQ(peers.inject(original, {.flags = rst, .sequence = old_number}), Effect::new_status);
        EXPECT_EQ(peers.inject(original, peers.next(original, syn)), Effect::reopens);
    }
}

TEST(Tcp, AnAnswerToSuchASynStartsTheWindowsAfresh) {
    TcpPeers peers{handshake};
    peers.first = {70'000'000, 90'000'000};
    EXPECT_FALSE(peers.accepts(original, ack, 0));
    peers.play(handshake);
    EXPECT_EQ(peers.state(), "established");
    EXPECT_FALSE(peers.accepts(original, ack, 1'000'000));
}

// RFC 5961 section 5.2. An old ACK may be a duplicate, which passes, as old data does.
TEST(Tcp, AnAckOfUnsentDataIsInvalidAndAnOldSegmentChangesNothing) {
    TcpPeers peers{handshake};
    EXPECT_FALSE(peers.accepts(reply, fin, 0, 1));
    EXPECT_TRUE(peers.accepts(reply, fin, 0, -66'001));
    EXPECT_TRUE(peers.accepts(reply, fin, -1002));
    EXPECT_EQ(peers.state(), "established");
    EXPECT_TRUE(peers.accepts(reply, fin, -1001, -66'000));
    EXPECT_EQ(peers.state(), "fin_wait");
}

TEST(Tcp, AForgedAnswerToASynDoesNotKeepOutTheRealOne) {
    TcpPeers peers{{{original, syn}}};
    EXPECT_FALSE(peers.accepts(reply, syn_ack, 5'000'000, 1));
    EXPECT_FALSE(peers.accepts(reply, rst | ack, 5'000'000, 1));
    peers.play({{reply, syn_ack}, {original, ack}});
    EXPECT_EQ(peers.state(), "established");
}

// RFC 7323 sections 2.2 and 2.3: both SYNs must have the option, a SYN's own window is not scaled, and the
// shift is at most 14. A FIN counts only if it starts within the window.
TEST(Tcp, TheWindowEndsWhereItsScaleSays) {
    struct Case {
        std::optional<std::uint8_t> client, server;
        std::uint32_t window;
    };
    for (const auto& [client, server, window] : std::vector<Case>{{{}, {}, 1000},
                                                                  {7, {}, 1000},
                                                                  {{}, 7, 1000},
                                                                  {0, 7, 128'000},
                                                                  {7, 2, 4000},
                                                                  {1, 15, 16'384'000}}) {
        for (const bool has_update : {false, true}) {
            for (const std::uint32_t excess : {0, 1}) {
                TcpPeers peers;
                TestSegment request = peers.next(original, syn), answer = peers.next(reply, syn_ack);
                request.scale = client;
                answer.scale = server;
                peers.send(original, request);
                peers.send(reply, answer);
                peers.play({{original, ack}});
                if (has_update) peers.play({{reply, ack}});
                const std::uint32_t edge = has_update ? window : 1000;
                EXPECT_FALSE(peers.accepts(original, fin, 2 * edge + 1));
                peers.accepts(original, fin, edge + excess);
                EXPECT_EQ(peers.state(), excess == 0 ? "fin_wait" : "established") << edge;
            }
        }
    }
}

TEST(Tcp, AConnectionThatIsPickedUpHasNoWindowToEnforce) {
    TcpPeers peers{{{original, ack}, {reply, ack}}};
    for (const Direction from : {original, reply})
        EXPECT_TRUE(peers.accepts(from, ack, 1'000'000, 1'000'000));
    EXPECT_EQ(peers.state(), "established");
}

}  // namespace
}  // namespace sluice::conntrack

#pragma once

#include <array>
#include <chrono>
#include <string_view>

#include "sluice/arch/prefetch.hpp"
#include "sluice/config/details.hpp"
#include "sluice/conntrack/datagram.hpp"
#include "sluice/conntrack/difference.hpp"
#include "sluice/conntrack/relaxed.hpp"

namespace sluice::conntrack {

using Time = std::chrono::nanoseconds;

/// As an index: 0 for the side that sent the first packet.
enum Direction : unsigned { original, reply };

constexpr Direction other(Direction direction) {
    return static_cast<Direction>(direction ^ 1U);
}

/// Linux's names. `syn_sent2` is a simultaneous open.
enum class TcpState : std::uint8_t {
    none,
    syn_sent,
    syn_recv,
    established,
    fin_wait,
    close_wait,
    last_ack,
    time_wait,
    close,
    syn_sent2
};

/// What one end of a TCP connection has sent and may send.
struct TcpSide {
    enum class Kind : std::uint8_t { syn, syn_ack, fin, ack, rst, ignored_syn };
    static constexpr std::uint8_t no_scale = 0x80;

    Relaxed<std::uint32_t> end;         ///< Of its highest data.
    Relaxed<std::uint32_t> max_end;     ///< The end of the window that the other has offered it.
    Relaxed<std::uint32_t> max_window;  ///< That it has offered. Zero until it has sent anything.
    Relaxed<std::uint32_t> max_ack;     ///< Once `has_acked`.
    Relaxed<std::uint32_t> last_end;
    Relaxed<Kind> last_kind;
    Relaxed<std::uint8_t> scale;
    Relaxed<std::uint8_t> ignored_scale;  ///< With Kind::ignored_syn.
    Relaxed<bool> has_acked;
};

/// A word that was worked out for one direction, and holds for as long as its tag does. No two threads use
/// one tag.
class Memo {
public:
    enum class Tag : std::uint64_t { empty = 0, busy = 1 };

    [[nodiscard]] bool recall(Tag tag, std::uint64_t& word) const {
        const Tag before = tag_.load(std::memory_order_acquire);
        word = word_.load(std::memory_order_acquire);
        return before == tag && tag_.load(std::memory_order_relaxed) == tag;
    }

    void remember(Tag tag, std::uint64_t word) {
        if (tag_.exchange(Tag::busy, std::memory_order_acquire) == Tag::busy) return;
        word_.store(word, std::memory_order_release);
        tag_.store(tag, std::memory_order_release);
    }

    void clear() { tag_.store(Tag::empty, std::memory_order_relaxed); }

private:
    std::atomic<Tag> tag_;
    std::atomic<std::uint64_t> word_;
};

/// What a packet does to its connection.
enum class Effect : std::uint8_t {
    none,        ///< It belongs to it.
    new_status,  ///< It does, and may have changed is_evictable().
    ends,        ///< It belongs to it, and is its last.
    reopens,     ///< It starts another with the same tuple.
    invalid,
};

/// The tuples, `protocol`, `traits` and `differences` are fixed before any other thread can find it.
struct Connection {
    enum Trait : std::uint8_t {
        ipv6 = packet::FlowKey::ipv6,
        translated = 2,
        masqueraded = 4,
        holds_port = 8,
        has_dnat = 16,
    };
    enum Status : std::uint8_t {
        replied = 1,
        assured = 2,  ///< TCP's handshake is complete.
        liberal = 4,  ///< Its windows are not known, since it was picked up in mid-stream.
        closing = 8,  ///< A FIN has passed.
        simultaneous = 16,
        restarted =
            32,  ///< A new handshake has shown the opener's window, so only the other side is liberal.
    };
    struct Head {
        std::uint32_t src, dst;
        std::uint16_t sport_be, dport_be;
    };
    struct Tail {
        std::array<std::uint32_t, 3> src, dst;
    };

    /// What NAT does to the checksums of IPv4 in the original direction.
    struct Differences {
        Difference addresses, with_ports;
    };

    /// A generation count. Modulo 4 it is 2 while the connection is being published, 3 while it is open, and
    /// 0 from the moment that it ends. So it is odd exactly while the connection is open.
    std::atomic<std::uint32_t> life;
    packet::Protocol protocol;
    std::uint8_t traits;
    std::atomic<TcpState> tcp_state;
    std::atomic<std::uint8_t> status;
    Relaxed<Time> expires;
    std::array<Head, 2> heads;
    std::array<Memo, 2> memos;
    std::array<TcpSide, 2> sides;  ///< UDP keeps in the first `end` when it opened, in milliseconds.
    Differences differences;
    std::array<Tail, 2> tails;
    Relaxed<std::uint32_t> next_free;

    /// Before the first packet. `to` is what that packet's tuple becomes.
    void reset(const Tuple& from, const Tuple& to, std::uint8_t more_traits, Time now);

    [[nodiscard]] bool has(Trait trait) const { return (traits & trait) != 0; }
    [[nodiscard]] bool has(Status flag) const { return (status.load(std::memory_order_relaxed) & flag) != 0; }
    void set(Status flag) { status.fetch_or(flag, std::memory_order_relaxed); }
    /// Whether a reply has come, once a packet in that direction is counted.
    [[nodiscard]] bool is_answered(Direction direction) const {
        return ((status.load(std::memory_order_relaxed) | direction) & replied) != 0;
    }
    [[nodiscard]] bool has_ended() const { return life % 4 == 0; }
    [[nodiscard]] bool has_expired(Time now) const { return Time{expires} < now; }
    /// Whether it may give way to a new one: it is unanswered, or closed.
    [[nodiscard]] bool is_evictable() const;
    /// As `sluice connections` shows it.
    [[nodiscard]] std::string_view state_name() const;

    /// Of the packets that arrive in that direction.
    [[nodiscard]] Tuple tuple(Direction direction) const {
        const Head& head = heads[direction];
        Tuple whole{head.src,      head.dst, head.sport_be,
                    head.dport_be, protocol, static_cast<std::uint8_t>(traits & ipv6)};
        if (has(ipv6)) {
            whole.src_tail = tails[direction].src;
            whole.dst_tail = tails[direction].dst;
        }
        return whole;
    }

    [[nodiscard]] bool has_tuple(Direction direction, const Tuple& wanted) const {
        const Head& head = heads[direction];
        return head.src == wanted.src_head && head.dst == wanted.dst_head &&
               head.sport_be == wanted.sport_be && head.dport_be == wanted.dport_be &&
               protocol == wanted.protocol && (traits & ipv6) == wanted.flags &&
               (!has(ipv6) ||
                (tails[direction].src == wanted.src_tail && tails[direction].dst == wanted.dst_tail));
    }

    /// What that tuple becomes, but for the tails of IPv4. It is written in place, since a copy of what was
    /// just written in parts stalls the CPU.
    void write_target(Direction direction, Tuple& target) const {
        const Head& back = heads[other(direction)];
        target.src_head = back.dst;
        target.dst_head = back.src;
        target.sport_be = back.dport_be;
        target.dport_be = back.sport_be;
        target.protocol = protocol;
        target.flags = traits & ipv6;
        if (!has(ipv6)) return;
        target.src_tail = tails[other(direction)].dst;
        target.dst_tail = tails[other(direction)].src;
    }

    /// Brings in all but the tails.
    void prefetch() const {
        const auto* bytes = reinterpret_cast<const char*>(this);
        arch::prefetch(bytes);
        arch::prefetch(bytes + 64);
        arch::prefetch(bytes + offsetof(Connection, tails) - 1);
    }

    /// Follows a packet that has that direction's tuple and is no ICMP error.
    Effect track(Direction direction, const Datagram& datagram, Time now);
    /// The same without the shortcuts of track_fast(), which tests compare with it.
    Effect track_general(Direction direction, const Datagram& datagram, Time now);
    /// Writes only a change that matters, so that two workers seldom pass the cache line back and forth.
    [[gnu::always_inline]] void expire_at(Time time) {
        constexpr Time slack = std::chrono::milliseconds{10};
        if (static_cast<std::uint64_t>((time - Time{expires} + slack).count()) > 2 * slack.count())
            expires = time;
    }
};
static_assert(sizeof(Connection) == 176);
static_assert(unsigned{Connection::replied} == reply, "is_answered() ORs them");

/// Whether a packet that has no connection may be the first of one.
bool may_open(const Identity& identity, const Datagram& datagram);

}  // namespace sluice::conntrack

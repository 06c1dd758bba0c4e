#pragma once

#include <array>
#include <chrono>
#include <optional>
#include <string_view>

#include "sluice/arch/prefetch.hpp"
#include "sluice/config/details.hpp"
#include "sluice/conntrack/checksum_delta.hpp"
#include "sluice/conntrack/datagram.hpp"
#include "sluice/conntrack/relaxed.hpp"

namespace sluice::conntrack {

using Time = std::chrono::nanoseconds;

/// `original` is the direction of the first packet. The arrays of a Connection are indexed by it.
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

    Relaxed<std::uint32_t> end;         ///< The sequence number after the highest byte that it has sent.
    Relaxed<std::uint32_t> max_end;     ///< The right edge of the window that its peer has offered.
    Relaxed<std::uint32_t> max_window;  ///< The largest window that it has offered. Zero until it has sent.
    /// Its highest acknowledgment number, once `has_acked`. In `syn_sent`, that of its last ignored ACK.
    Relaxed<std::uint32_t> max_ack;
    Relaxed<std::uint32_t> last_end;
    Relaxed<Kind> last_kind;
    Relaxed<std::uint8_t> scale;
    Relaxed<std::uint8_t> ignored_scale;  ///< The window scale in its last SYN that was ignored.
    Relaxed<bool> has_acked;
};

/// Caches one direction's verdict in a connection, under a tag that names all that the verdict depends on. It
/// works like a seqlock whose writers give up and never wait. No two threads may use the same tag.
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

/// When a connection opened, and where its first packet came in.
class Start {
public:
    Start() = default;
    Start(Time now, std::optional<packet::InterfaceId> in)
        : word_(static_cast<std::uint64_t>(now / std::chrono::milliseconds{1}) << 16 |
                static_cast<std::uint16_t>(in.value_or(unknown))) {}

    [[nodiscard]] Time time() const { return std::chrono::milliseconds{word_ >> 16}; }
    /// Nothing for a connection that Linux opened, or that was adopted from its table.
    [[nodiscard]] std::optional<packet::InterfaceId> in() const {
        const auto id = static_cast<packet::InterfaceId>(word_ & UINT16_MAX);
        return id != unknown ? std::optional{id} : std::nullopt;
    }

private:
    static constexpr packet::InterfaceId unknown{UINT16_MAX};
    std::uint64_t word_;
};

/// What a packet does to its connection.
enum class Effect : std::uint8_t {
    none,        ///< The packet is valid, and changes neither state nor status.
    new_status,  ///< The packet is valid, and has changed the state or the status.
    ends,        ///< The packet is valid, and is the connection's last.
    reopens,     ///< The packet starts a new connection with the same tuple.
    invalid,
};

/// One tracked connection. Its tuples, `protocol`, `traits`, `checksum_deltas` and `start` are written before
/// any other thread can find it, and then never change.
struct alignas(64) Connection {
    enum Trait : std::uint8_t {
        ipv6 = packet::FlowKey::ipv6,
        translated = 2,
        masqueraded = 4,
        holds_port = 8,
        has_dnat = 16,
        /// It came in by `dnat`, to an address on the subnet of its ingress interface.
        bound_to_ingress = 32,
    };
    enum Status : std::uint8_t {
        replied = 1,
        assured = 2,  ///< TCP's handshake is complete.
        liberal = 4,  ///< The windows are unknown, as after a pick-up in mid-stream.
        closing = 8,  ///< A FIN has passed.
        simultaneous = 16,
        /// A new handshake has shown the initiator's window, so only the responder's goes unchecked.
        restarted = 32,
    };
    /// The ports and the first word of each address, which for IPv4 is the whole address.
    struct Head {
        std::uint32_t src, dst;
        std::uint16_t sport_be, dport_be;
    };
    /// The rest of IPv6 addresses.
    struct Tail {
        std::array<std::uint32_t, 3> src, dst;
    };

    /// What NAT does to the checksums in the original direction.
    struct ChecksumDeltas {
        ChecksumDelta addresses, with_ports;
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
    /// UDP uses only `sides[0].end`, for the time at which the connection opened, in milliseconds.
    std::array<TcpSide, 2> sides;
    ChecksumDeltas checksum_deltas;
    std::array<Tail, 2> tails;
    Relaxed<std::uint32_t> next_free;
    Start start;

    /// Initialises the connection before its first packet is tracked. `from` is that packet's tuple before
    /// NAT, and `to` after NAT.
    void reset(const Tuple& from, const Tuple& to, std::uint8_t more_traits, Time now);

    [[nodiscard]] bool has(Trait trait) const { return (traits & trait) != 0; }
    [[nodiscard]] bool has(Status flag) const { return (status.load(std::memory_order_relaxed) & flag) != 0; }
    void set(Status flag) { status.fetch_or(flag, std::memory_order_relaxed); }
    /// Whether the connection has seen a reply, counting a packet that now arrives in `direction`.
    [[nodiscard]] bool is_answered(Direction direction) const {
        return ((status.load(std::memory_order_relaxed) | direction) & replied) != 0;
    }
    [[nodiscard]] bool has_ended() const { return life % 4 == 0; }
    /// Whether it is TCP that has been reset or closed by both ends, and only awaits stray segments.
    [[nodiscard]] bool is_closed() const {
        const TcpState state = tcp_state;
        return state == TcpState::time_wait || state == TcpState::close;
    }
    [[nodiscard]] bool has_expired(Time now) const { return Time{expires} < now; }
    /// Whether a new connection may evict this one, because it is unanswered, has not finished its handshake,
    /// or is closed.
    [[nodiscard]] bool is_evictable() const;
    /// Whether NAT changes a port of it, and neither address.
    [[nodiscard]] bool changes_only_ports() const;
    /// The state as `sluice connections` shows it.
    [[nodiscard]] std::string_view state_name() const;

    /// The tuple with which packets of that direction arrive, before NAT.
    [[nodiscard]] Tuple tuple(Direction direction) const {
        const Head& head = heads[direction];
        // In whole words, as Tuple::reversed() explains.
        const std::uint64_t protocol_and_family = static_cast<unsigned>(protocol) | (traits & ipv6) << 8;
        auto whole = std::bit_cast<Tuple>(std::array<std::uint64_t, 5>{
            packet::load<std::uint64_t>(&head),
            packet::load<std::uint32_t>(&head.sport_be) | protocol_and_family << 32});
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

    /// Writes the tuple with which packets of that direction leave, after NAT. For IPv4 it leaves the
    /// target's tails alone. The tuple is not returned, because copying a struct that was just written field
    /// by field stalls store forwarding.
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

    /// Prefetches all but the tails of IPv6 addresses.
    void prefetch() const {
        const auto* bytes = reinterpret_cast<const char*>(this);
        arch::prefetch(bytes);
        arch::prefetch(bytes + 64);
    }

    /// Advances the state and the expiry for a packet that has that direction's tuple and is not an ICMP
    /// error.
    Effect track(Direction direction, const Datagram& datagram, Time now);
    /// The same without the shortcuts of track_fast(), which tests compare with it.
    Effect track_general(Direction direction, const Datagram& datagram, Time now);
    /// Sets the expiry, unless it would move by 10 ms or less. That keeps the cache line from bouncing
    /// between the workers of the two directions.
    [[gnu::always_inline]] void expire_at(Time time) {
        constexpr Time slack = std::chrono::milliseconds{10};
        if (static_cast<std::uint64_t>((time - Time{expires} + slack).count()) > 2 * slack.count())
            expires = time;
    }
};
static_assert(sizeof(Connection) == 192 && offsetof(Connection, tails) <= 128,
              "a packet of IPv4 reads two cache lines");
static_assert(unsigned{Connection::replied} == reply, "is_answered() ORs them");

/// Whether a packet that has no connection may be the first of one.
bool may_open(const Identity& identity, const Datagram& datagram);

}  // namespace sluice::conntrack

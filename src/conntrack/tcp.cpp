#include "sluice/conntrack/tcp.hpp"

#include <algorithm>

#include "sluice/conntrack/fast_path.hpp"
#include "tcp_states.hpp"

namespace sluice::conntrack {
namespace {

using namespace std::chrono_literals;
using namespace packet;
using Kind = TcpSide::Kind;

/// RFC 7323 section 2.3. Sequence numbers in a larger window would have no order.
constexpr std::uint32_t largest_window = 1U << 30;

struct Segment {
    Kind kind;
    std::uint8_t flags;
    std::uint32_t sequence, end, ack, window;
    Bytes header;  ///< With as many of its options as are in the buffer.

    [[nodiscard]] bool has(TcpFlag flag) const { return (flags & flag) != 0; }
};

/// The kind of a segment, indexed by its six classic flags. A combination that no TCP sends has no kind.
constexpr auto kinds = [] {
    constexpr unsigned urg = 32;
    std::array<std::optional<Kind>, 64> by_flags{};
    by_flags.fill(std::nullopt);
    for (const unsigned push : {0U, unsigned{tcp_psh}}) {
        by_flags[push | tcp_syn] = by_flags[push | tcp_syn | urg] = std::optional{Kind::syn};
        by_flags[push | tcp_syn | tcp_ack] = std::optional{Kind::syn_ack};
        by_flags[push | tcp_rst] = by_flags[push | tcp_rst | tcp_ack] = std::optional{Kind::rst};
        by_flags[push | tcp_fin | tcp_ack] = by_flags[push | tcp_fin | tcp_ack | urg] =
            std::optional{Kind::fin};
        by_flags[push | tcp_ack] = by_flags[push | tcp_ack | urg] = std::optional{Kind::ack};
    }
    return by_flags;
}();

bool read_segment(const Datagram& datagram, Segment& segment) {
    const Bytes bytes = datagram.transport;
    if (bytes.size() < tcp::size) return false;
    const std::uint32_t size = (bytes[tcp::data_offset] >> 4U) * 4U;
    const std::uint8_t flags = bytes[tcp::flags];
    const std::optional<Kind> kind = kinds[flags % kinds.size()];
    // The options may go on in the next fragment, which then makes up for the negative length of the data.
    if (size < tcp::size || (size > datagram.transport_length && !datagram.is_fragment) || !kind)
        return false;
    const std::uint32_t sequence = load_be32(&bytes[tcp::sequence]);
    segment = {*kind,
               flags,
               sequence,
               sequence + datagram.transport_length - size + ((flags & (tcp_syn | tcp_fin)) != 0),
               load_be32(&bytes[tcp::acknowledgment]),
               load_be16(&bytes[tcp_window_offset]),
               bytes.first(std::min<std::size_t>(size, bytes.size()))};
    return true;
}

/// RFC 7323 section 2.2.
std::uint8_t window_scale_in(Bytes header) {
    constexpr std::uint8_t end_of_options = 0, no_operation = 1, window_scale = 3, most = 14;
    for (std::size_t at = tcp::size; at + 3 <= header.size() && header[at] != end_of_options;) {
        if (header[at] == window_scale && header[at + 1] == 3) return std::min(header[at + 2], most);
        at += header[at] == no_operation ? 1 : std::max<std::size_t>(header[at + 1], 2);
    }
    return TcpSide::no_scale;
}

/// Checks one segment against the state machine and the windows, and updates its connection.
class SegmentCheck {
public:
    SegmentCheck(Connection& connection, Direction direction, const Segment& segment)
        : connection_(connection),
          direction_(direction),
          segment_(segment),
          sender_(connection.sides[direction]),
          receiver_(connection.sides[other(direction)]),
          state_(connection.tcp_state.load(std::memory_order_relaxed)),
          next_(next_state(state_, segment.kind, direction)) {}

    Effect run(Time now) {
        if (const std::optional<Effect> effect = check_transition()) return *effect;
        const Window fit = skips_window_ ? Window::inside : check_window();
        if (fit != Window::inside && (!connection_.has(Connection::liberal) ||
                                      (direction_ == original && connection_.has(Connection::restarted))))
            return fit == Window::beyond ? Effect::invalid : Effect::none;
        record_last(segment_.kind);
        return enter_next_state(now);
    }

private:
    /// `behind` is old data or an old ACK, which passes and changes nothing.
    enum class Window : std::uint8_t { inside, behind, beyond };

    /// Applies the state machine. If it returns an effect, the windows are not checked.
    std::optional<Effect> check_transition() {
        using enum TcpState;
        if (next_ == refused) return Effect::invalid;
        if (next_ == syn_sent && (state_ == time_wait || state_ == close)) {
            if (connection_.has(Connection::closing) || Kind{sender_.last_kind} == Kind::rst)
                return Effect::reopens;
            next_ = ignored;
        }
        if (next_ == ignored) return ignore_or_resynchronize();
        if (state_ == none && next_ == established) connection_.set(Connection::liberal);
        if (next_ == syn_sent2) connection_.set(Connection::simultaneous);
        if (next_ == syn_recv && segment_.kind == Kind::ack && connection_.has(Connection::simultaneous))
            next_ = established;
        return segment_.kind == Kind::rst ? check_reset() : std::nullopt;
    }

    /// Handles a segment that the state machine ignores. A SYN in an open connection may come from a host
    /// that has restarted. If the peer answers it with a SYN-ACK, tracking starts afresh from that handshake.
    std::optional<Effect> ignore_or_resynchronize() {
        if (segment_.kind == Kind::syn_ack && answers(Kind::ignored_syn)) {
            for (TcpSide& side : connection_.sides) reset_side(side);
            receiver_.end = segment_.ack;
            receiver_.max_end = segment_.ack;
            receiver_.max_window = UINT16_MAX;
            receiver_.scale = std::uint8_t{receiver_.ignored_scale};
            connection_.status.fetch_and(~Connection::closing, std::memory_order_relaxed);
            connection_.set(Connection::restarted);
            next_ = TcpState::syn_recv;
            return std::nullopt;
        }
        record_last(segment_.kind == Kind::syn ? Kind::ignored_syn : segment_.kind);
        if (state_ == TcpState::syn_sent && segment_.kind == Kind::ack) sender_.max_ack = segment_.ack;
        sender_.ignored_scale = window_scale_in(segment_.header);
        return Effect::none;
    }

    void record_last(Kind kind) {
        sender_.last_kind = kind;
        sender_.last_end = segment_.end;
        // Only the very next segment can answer an ignored SYN.
        if (Kind{receiver_.last_kind} == Kind::ignored_syn) receiver_.last_kind = Kind::syn;
    }

    [[nodiscard]] bool answers(Kind kind) const {
        return Kind{receiver_.last_kind} == kind && segment_.ack == receiver_.last_end;
    }

    /// RFC 9293 section 3.5.1: a server that still has an old connection answers a SYN with a bare ACK, and
    /// the client resets that connection at the number which the ACK asked for.
    [[nodiscard]] bool answers_challenge_ack() const {
        return state_ == TcpState::syn_sent && direction_ == original &&
               Kind{receiver_.last_kind} == Kind::ack && segment_.sequence == receiver_.max_ack;
    }

    /// RFC 5961 section 3.2: only a reset at the very sequence number that is expected ends an open
    /// connection.
    std::optional<Effect> check_reset() {
        using enum TcpState;
        const bool is_open = state_ == established && connection_.has(Connection::assured);
        // A host that refuses an ignored SYN knows nothing of the old sequence numbers.
        skips_window_ =
            (state_ >= fin_wait && state_ <= close) || answers(Kind::ignored_syn) || answers_challenge_ack();
        if (!skips_window_ && receiver_.has_acked && (segment_.sequence != 0 || is_open)) {
            if (seq_before(segment_.sequence, receiver_.max_ack)) return Effect::invalid;
            const bool follows_data = segment_.sequence == sender_.end;
            if (!is_open || segment_.sequence == receiver_.max_ack || follows_data) return std::nullopt;
            next_ = state_;
        }
        skips_window_ |= !connection_.has(Connection::assured) && answers(Kind::ack);
        return std::nullopt;
    }

    /// Initialises the sender's side from its first segment, or from a new SYN.
    void init_sender() {
        const bool is_syn = segment_.has(tcp_syn);
        sender_.end = segment_.end;
        sender_.max_window = std::max(segment_.window, 1U);
        sender_.max_end = segment_.end + (is_syn ? 0 : sender_.max_window);
        if (is_syn) {
            sender_.scale = window_scale_in(segment_.header);
            // A capture may have cut off the window scale option.
            if (segment_.header.size() < (segment_.header[tcp::data_offset] >> 4U) * 4U)
                connection_.set(Connection::liberal);
        } else if (segment_.ack == receiver_.end + 1) {
            receiver_.end = segment_.ack;  // The answer to a keep-alive.
        }
    }

    [[nodiscard]] bool is_old_ack(std::uint32_t ack) const {
        return seq_before(ack, receiver_.end - std::max<std::uint32_t>(sender_.max_window, min_ack_window));
    }

    Window check_window() {
        const bool is_new_syn = segment_.has(tcp_syn) && seq_before(sender_.end, segment_.end) &&
                                (state_ == TcpState::syn_sent || state_ == TcpState::syn_recv);
        if (sender_.max_window == 0 || is_new_syn) [[unlikely]] {
            // A forged answer to a SYN must not spoil the window for the real one.
            const bool answers_syn =
                segment_.kind == Kind::syn_ack || (segment_.kind == Kind::rst && segment_.ack != 0);
            if (answers_syn && seq_before(receiver_.end, segment_.ack)) return Window::beyond;
            if (answers_syn && is_old_ack(segment_.ack)) return Window::behind;
            init_sender();
            if (segment_.kind == Kind::syn) return Window::inside;
        }
        // In mid-stream there is nothing to compare with until the other side has been seen.
        if (receiver_.max_window == 0 && connection_.has(Connection::liberal)) return Window::behind;
        const std::uint32_t acked_end = receiver_.end, receiver_window = receiver_.max_window;
        const bool has_ack = segment_.has(tcp_ack) && (segment_.kind != Kind::rst || segment_.ack != 0);
        const std::uint32_t ack = has_ack ? segment_.ack : acked_end;
        const bool refuses_syn =
            segment_.kind == Kind::rst && segment_.sequence == 0 && state_ == TcpState::syn_sent;
        const std::uint32_t sequence = refuses_syn ? sender_.end : segment_.sequence;
        const std::uint32_t end = refuses_syn ? sequence : segment_.end;

        const bool is_old =
            (receiver_window != 0 && seq_before(end, sender_.end - receiver_window)) || is_old_ack(ack);
        if (seq_before(acked_end, ack)) return Window::beyond;
        // With the largest windows, the start of old data is so far behind `max_end` that it seems to be
        // ahead.
        if (seq_before(sender_.max_end, sequence) && seq_before(sender_.max_end, end)) {
            // Some hosts send a little beyond the window, and the receiver may accept the data.
            if (is_old || end - sender_.max_end + 1 > receiver_window) return Window::beyond;
            sender_.end = end;
            return Window::behind;
        }
        if (is_old) return Window::behind;
        advance(end, ack);
        return Window::inside;
    }

    void advance(std::uint32_t end, std::uint32_t ack) {
        const bool scaled =
            ((sender_.scale | receiver_.scale) & TcpSide::no_scale) == 0 && !segment_.has(tcp_syn);
        const std::uint32_t window = segment_.window << (scaled ? sender_.scale : 0);
        if (sender_.max_window < window) sender_.max_window = window;
        if (seq_before(sender_.end, end)) sender_.end = end;
        if (segment_.has(tcp_ack) && (!sender_.has_acked || seq_before(sender_.max_ack, ack))) {
            sender_.max_ack = ack;
            sender_.has_acked = true;
        }
        if (receiver_.max_window != 0 && seq_before(sender_.max_end, end))
            receiver_.max_window = std::min(receiver_.max_window + (end - sender_.max_end), largest_window);
        // A closed window still lets a probe of one byte through.
        receiver_.max_end = seq_max(receiver_.max_end, ack + std::max(window, 1U));
    }

    Effect enter_next_state(Time now) {
        using enum TcpState;
        const bool replied = connection_.has(Connection::replied);
        if (!replied && segment_.kind == Kind::rst) return Effect::ends;
        // A retransmitted SYN does not renew the timeout.
        if (replied || segment_.kind != Kind::syn || state_ != syn_sent)
            connection_.expire_at(now + timeout(replied));
        const bool assures = replied && next_ == established && !connection_.has(Connection::assured);
        if (next_ == state_ && !assures) [[likely]]
            return Effect::none;

        if (assures) connection_.set(Connection::assured);
        if (next_ == fin_wait) connection_.set(Connection::closing);
        // The other direction's worker may have changed the state meanwhile.
        for (TcpState seen = state_; next_ < ignored && !connection_.tcp_state.compare_exchange_weak(
                                                            seen, next_, std::memory_order_relaxed);)
            if (seen != state_) next_ = next_state(seen, segment_.kind, direction_);
        return Effect::new_status;
    }

    [[nodiscard]] Time timeout(bool replied) const {
        if (next_ == TcpState::established) {
            const bool is_unacked = !replied || sender_.end != receiver_.max_ack ||
                                    receiver_.end != sender_.max_ack || segment_.window == 0;
            return is_unacked && !(replied && connection_.has(Connection::liberal)) ? unacked_timeout
                                                                                    : established_timeout;
        }
        constexpr std::array<Time, 10> by_state{0s, 120s, 60s, 0s, 120s, 60s, 30s, 120s, 10s, 120s};
        const bool is_over = next_ == TcpState::time_wait || next_ == TcpState::close;
        // RFC 5382, REQ-5.
        return connection_.has(Connection::translated) && !is_over
                   ? 240s
                   : by_state[static_cast<std::size_t>(next_)];
    }

    Connection& connection_;
    Direction direction_;
    const Segment& segment_;
    TcpSide& sender_;
    TcpSide& receiver_;
    TcpState state_;
    TcpState next_;
    bool skips_window_ = false;
};

}  // namespace

bool may_open_tcp(const Datagram& datagram) {
    Segment segment{};
    return read_segment(datagram, segment) && (segment.kind == Kind::syn || segment.kind == Kind::ack);
}

Effect track_tcp(Connection& connection, Direction direction, const Datagram& datagram, Time now) {
    Segment segment{};
    return read_segment(datagram, segment) ? SegmentCheck{connection, direction, segment}.run(now)
                                           : Effect::invalid;
}

std::optional<std::uint32_t> segment_end(const Datagram& datagram) {
    Segment segment{};
    return read_segment(datagram, segment) ? std::optional{segment.end} : std::nullopt;
}

void extend_segment(TcpSide& sender, std::uint32_t first_end, std::uint32_t bytes) {
    for (Relaxed<std::uint32_t>* end : {&sender.end, &sender.last_end})
        if (*end - first_end < bytes) *end = first_end + bytes;
}

void reset_side(TcpSide& side) {
    for (Relaxed<std::uint32_t>* number :
         {&side.end, &side.max_end, &side.max_window, &side.max_ack, &side.last_end})
        *number = 0;
    side.last_kind = Kind::syn;
    side.scale = TcpSide::no_scale;
    side.has_acked = false;
}

}  // namespace sluice::conntrack

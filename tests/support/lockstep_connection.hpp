#pragma once

#include <string_view>

#include "sluice/conntrack/fast_path.hpp"

namespace sluice::test {

/// Two copies of a connection that get the same packets. Only one copy may take the fast path.
class LockstepConnection {
public:
    void reset(const conntrack::Tuple& from, const conntrack::Tuple& to, conntrack::Time now) {
        for (conntrack::Connection* each : {&fast_, &general_}) each->reset(from, to, 0, now);
    }

    conntrack::Effect track(conntrack::Direction direction, const conntrack::Datagram& datagram,
                            conntrack::Time now) {
        took_fast_path_ = track_fast(fast_, direction, datagram, now);
        fast_effect_ =
            took_fast_path_ ? conntrack::Effect::none : fast_.track_general(direction, datagram, now);
        return general_effect_ = general_.track_general(direction, datagram, now);
    }

    [[nodiscard]] const conntrack::Connection& general() const { return general_; }
    [[nodiscard]] bool took_fast_path() const { return took_fast_path_; }

    /// The name of a field in which the copies differ, or nothing.
    [[nodiscard]] std::string_view difference() const {
        if (fast_effect_ != general_effect_) return "effect";
        if (fast_.tcp_state != general_.tcp_state) return "tcp_state";
        if (fast_.status != general_.status) return "status";
        if (differ(fast_.expires, general_.expires)) return "expires";
        for (const conntrack::Direction direction : {conntrack::original, conntrack::reply}) {
            // A new member of TcpSide stops the build here.
            const auto& [end, max_end, max_window, max_ack, last_end, last_kind, scale, ignored_scale,
                         has_acked] = fast_.sides[direction];
            const conntrack::TcpSide& side = general_.sides[direction];
            if (differ(end, side.end)) return "end";
            if (differ(max_end, side.max_end)) return "max_end";
            if (differ(max_window, side.max_window)) return "max_window";
            if (differ(max_ack, side.max_ack)) return "max_ack";
            if (differ(last_end, side.last_end)) return "last_end";
            if (differ(last_kind, side.last_kind)) return "last_kind";
            if (differ(scale, side.scale)) return "scale";
            if (differ(ignored_scale, side.ignored_scale)) return "ignored_scale";
            if (differ(has_acked, side.has_acked)) return "has_acked";
        }
        return {};
    }

private:
    template <class T>
    static bool differ(const conntrack::Relaxed<T>& a, const conntrack::Relaxed<T>& b) {
        return static_cast<T>(a) != static_cast<T>(b);
    }

    conntrack::Connection fast_{}, general_{};
    conntrack::Effect fast_effect_{}, general_effect_{};
    bool took_fast_path_ = false;
};

}  // namespace sluice::test

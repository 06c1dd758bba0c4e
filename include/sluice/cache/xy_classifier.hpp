#pragma once

#include "sluice/cache/access.hpp"

/// The X/Y flow classifier of data-driven label switching: a flow that sends more than X packets within Y
/// is worth a switched path, and keeps it while it stays cached. A window opens at the flow's first packet,
/// and again at the first packet after a window has run out.
namespace sluice::cache::xy {

inline constexpr unsigned x_packets = 10;
inline constexpr Time y_window = std::chrono::seconds{1};

constexpr bool switching(unsigned count) {
    return count > x_packets;
}

/// The count after one more packet. A new flow has a count of 1, and its `window` opens with that packet.
constexpr unsigned count_packet(unsigned count, Time& window, Time now) {
    if (switching(count)) return count;
    if (now - window <= y_window) return count + 1;
    window = now;
    return 1;
}

}  // namespace sluice::cache::xy

#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <string_view>

#include "sluice/config/config.hpp"

/// What the host tells the operator.
namespace sluice::host {

enum class NeighborState : std::uint8_t {
    fixed,      ///< From the config.
    resolving,  ///< Asked for, with no answer yet.
    reachable,
    stale,    ///< Not heard from lately. Its MAC is used, and checked on first use.
    probing,  ///< Stale, and being checked.
    failed,   ///< It did not answer, and is left alone for a moment.
};

/// The enumerator's name, but `static` for `fixed`.
constexpr std::string_view name(NeighborState state) {
    constexpr std::array names{"static", "resolving", "reachable", "stale", "probing", "failed"};
    return names.at(static_cast<std::size_t>(state));
}

struct NeighborReport {
    config::OnLink at;
    std::optional<packet::MacAddress> mac;  ///< Unset while resolving or failed.
    NeighborState state{};
    /// Since it was last heard from, or else first asked for. Zero for a static neighbour.
    std::chrono::milliseconds age{};
};

struct Counts {
    std::uint64_t sent = 0;          ///< ARP, NDP and ICMP frames.
    std::uint64_t rate_limited = 0;  ///< Messages that were due but not sent.
    std::uint64_t invalid = 0;       ///< Messages received that failed validation.
    std::uint64_t unsent = 0;        ///< Frames lost to an empty pool or a full queue.
};

}  // namespace sluice::host

#pragma once

#include "sluice/conntrack/pool.hpp"

namespace sluice::conntrack {

/// Names one direction of a connection for as long as that is open, and nothing after. The flow cache keeps
/// these.
struct Handle {
    std::uint32_t leg = 0;
    std::uint32_t life = 0;

    [[nodiscard]] ConnectionId id() const { return ConnectionId{leg / 2}; }
    [[nodiscard]] Direction direction() const { return static_cast<Direction>(leg % 2); }
    [[nodiscard]] bool is_set() const { return life != 0; }
    /// `connection` is the one at id().
    [[nodiscard]] bool is_open(const Connection& connection, Time now) const {
        return is_set() && connection.life == life && !connection.has_expired(now);
    }
};

}  // namespace sluice::conntrack

#pragma once

#include "sluice/conntrack/pool.hpp"

namespace sluice::conntrack {

/// A weak reference to one direction of a connection. Once the connection ends, the handle matches nothing,
/// even if the memory is reused. The flow cache stores handles.
struct Handle {
    std::uint32_t id_and_direction = 0;
    std::uint32_t life = 0;  ///< Connection::life, which is odd, or zero in an unset handle.

    [[nodiscard]] ConnectionId id() const { return ConnectionId{id_and_direction / 2}; }
    [[nodiscard]] Direction direction() const { return static_cast<Direction>(id_and_direction % 2); }
    [[nodiscard]] bool is_set() const { return life != 0; }
    /// Whether the connection has neither ended nor expired. `connection` must be the one at id().
    [[nodiscard]] bool is_open(const Connection& connection, Time now) const {
        return is_set() && connection.life == life && !connection.has_expired(now);
    }
};

}  // namespace sluice::conntrack

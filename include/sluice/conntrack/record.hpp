#pragma once

#include "sluice/conntrack/connection.hpp"

namespace sluice::conntrack {

/// What another connection table needs to carry a connection on.
struct Record {
    std::array<Tuple, 2> tuples;  ///< By Direction, as packets arrive.
    Time time_left{};
    std::optional<TcpState> tcp_state;  ///< Unset for other protocols, and in a message that does not say.
    bool replied = false;
    bool assured = false;
};

}  // namespace sluice::conntrack

#pragma once

#include <optional>

#include "sluice/classify/verdict.hpp"
#include "sluice/conntrack/datagram.hpp"
#include "sluice/datapath/fragments/met_limits.hpp"
#include "sluice/snapshot/snapshot.hpp"

namespace sluice::datapath {

/// What became of a first fragment.
struct FirstFragment {
    packet::FlowKey arrived;
    packet::FlowKey routed;   ///< As the rules saw it.
    config::Details details;  ///< Likewise, but for `before_nat`, which is `arrived`.
    std::optional<conntrack::Tuple> translation;
    conntrack::Handle handle;  ///< Unset if it has no connection.
    /// Of a tracked TCP segment, the sequence number that follows this fragment's data.
    std::optional<std::uint32_t> tcp_end;
    std::uint16_t length = 0;  ///< The bytes of the datagram that it holds.
    bool is_masqueraded = false;
    MetLimits limits;
    classify::Verdict verdict;
    snapshot::Revision revision{};
    cache::Time expires{};
};

}  // namespace sluice::datapath

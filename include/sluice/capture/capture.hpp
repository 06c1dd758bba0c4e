#pragma once

#include <deque>

#include "sluice/capture/filter.hpp"
#include "sluice/capture/record_ring.hpp"

/// `sluice capture`, as far as the workers take part in it.
namespace sluice::capture {

/// The packets that one client wants, and the records of them.
struct Capture {
    Filter filter;
    std::optional<packet::InterfaceId> in;
    std::optional<std::string> rule;  ///< The name of the rule that must have decided.
    bool only_drops = false;
    std::deque<RecordRing> rings;  ///< By worker.
};

}  // namespace sluice::capture

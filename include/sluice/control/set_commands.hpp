#pragma once

#include "sluice/config/dynamic_set.hpp"
#include "sluice/control/stream.hpp"
#include "sluice/runtime/dataplane.hpp"

namespace sluice::control {

/// The arguments of a `set` request.
struct SetRequest {
    enum class Action : std::uint8_t { add, del, list, flush };

    /// Throws InputError.
    static SetRequest from(const Request& request);

    Action action;
    std::string name;  ///< Empty to list all sets.
    std::vector<config::SetEntry> entries;
    std::optional<config::Timeout> timeout;  ///< For the entries that have none of their own.
    bool as_json;
};

/// Throws InputError.
SetRequest::Action parse_set_action(std::string_view text);

/// Serves `sluice set`. The request's arguments are `action`, and as that needs them `name`, `json`,
/// `timeout` and `entries`, which has the form of a set file.
void serve_set_request(const Request& request, const runtime::Dataplane& dataplane, const Stream& stream);

}  // namespace sluice::control

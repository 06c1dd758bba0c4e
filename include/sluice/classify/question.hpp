#pragma once

#include <map>
#include <string>

#include "sluice/config/config.hpp"
#include "sluice/config/details.hpp"

namespace sluice::classify {

/// A packet to explain.
struct Question {
    packet::FlowKey key;
    config::Details details;
    std::string payload;               ///< What its flow starts with.
    bool over_limits = false;          ///< Whether it exceeds every limit that it meets, or none.
    std::vector<std::string> notices;  ///< About what was given and has no effect.
};

/// A packet as `explain` is told of it: values by the names of rule fields, `payload` and `over_limit`. A
/// flag holds if it is there.
using PacketText = std::map<std::string, std::string>;

/// `--tcp-flags` for `tcp_flags`, and `--dscp` for `match_dscp`.
std::string option_for(std::string_view field);

/// Throws InputError.
Question read_question(const config::Config& config, const PacketText& text);

}  // namespace sluice::classify

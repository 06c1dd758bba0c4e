#pragma once

#include <chrono>
#include <map>
#include <string>

#include "sluice/config/config.hpp"
#include "sluice/config/details.hpp"

namespace sluice::classify {

/// A packet to explain.
struct Question {
    /// How the interface that it comes in on is chosen.
    enum class Entry : std::uint8_t { named, first, by_route };

    packet::FlowKey key;
    config::Details details;
    std::string payload;               ///< What its flow starts with.
    bool over_limits = false;          ///< Whether it exceeds every limit that it meets, or none.
    std::vector<std::string> notices;  ///< About what was given and has no effect.
    Entry entry = Entry::first;        ///< With `by_route`, explain() finds the interface.
    /// The time at which dynamic sets are read.
    std::chrono::nanoseconds now{};
};

/// A packet as `explain` is told of it: values by the names of rule fields, `payload` and `over_limit`. A
/// flag holds if it is there.
using PacketText = std::map<std::string, std::string>;

/// `--tcp-flags` for `tcp_flags`, and `--dscp` for `match_dscp`.
std::string option_for(std::string_view field);

/// Throws InputError.
Question read_question(const config::Config& config, const PacketText& text);

}  // namespace sluice::classify

#pragma once

#include <map>
#include <optional>
#include <string>

#include "sluice/classify/question.hpp"
#include "sluice/cli/command.hpp"

namespace sluice::cli {

/// The options that describe one packet: one for each rule field that a packet brings along, and its payload.
class PacketOptions {
public:
    /// This must stay where it is until the command has run.
    void declare(Command& command);

    [[nodiscard]] classify::PacketText text() const;

private:
    std::map<std::string_view, std::optional<std::string>> values_;  ///< By the name of a rule field.
    std::map<std::string_view, bool> flags_;                         ///< Likewise, for boolean fields.
    std::string payload_;
};

}  // namespace sluice::cli

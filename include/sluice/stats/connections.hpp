#pragma once

#include <chrono>
#include <string>
#include <vector>

#include "sluice/config/config.hpp"
#include "sluice/conntrack/events.hpp"

namespace sluice::stats {

/// Writes what `sluice connections` prints. Packets and bytes appear if the config has `conntrack.counters`.
class ConnectionFormat {
public:
    /// `now` is the connection table's time at this moment.
    ConnectionFormat(const config::Config& config, conntrack::Time now);

    [[nodiscard]] std::string heading() const;
    /// A line of the table, and an element of the JSON array.
    [[nodiscard]] std::string to_text(const conntrack::Connection& connection,
                                      const conntrack::Usage& usage) const;
    [[nodiscard]] std::string to_json(const conntrack::Connection& connection,
                                      const conntrack::Usage& usage) const;
    /// Each of these two is a line of `--events`.
    [[nodiscard]] std::string to_json(const conntrack::Event& event) const;
    [[nodiscard]] std::string missed_json(std::uint64_t count) const;

private:
    /// An interface's name, ready for each output.
    struct Name {
        std::string text = "-", json = "null";
    };

    [[nodiscard]] const Name& name_of(const conntrack::Start& start) const;
    [[nodiscard]] std::string usage_json(const conntrack::Usage& usage) const;
    [[nodiscard]] std::string time_json(conntrack::Time time) const;

    conntrack::Time now_;
    std::chrono::system_clock::time_point wall_time_ = std::chrono::system_clock::now();
    bool is_tracking_, has_usage_;
    std::vector<Name> names_;  ///< By InterfaceId, and then one for an unknown interface.
    std::size_t name_width_ = 2;
};

}  // namespace sluice::stats

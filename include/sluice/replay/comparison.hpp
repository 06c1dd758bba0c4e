#pragma once

#include <array>
#include <cstdio>
#include <deque>
#include <map>

#include "sluice/replay/replay.hpp"

namespace sluice::replay {

/// Finds the packets of a capture that two configs treat differently.
class Comparison {
public:
    enum Side : std::uint8_t { old_side, new_side };

    /// The configs must outlive this.
    Comparison(const config::Config& old_config, const config::Config& new_config)
        : configs_{&old_config, &new_config} {}

    /// Call it for each frame, before either replay gets it.
    void add_frame(const trace::Frame& frame);
    /// Call it for each packet that comes out of a replay.
    void add_result(Side side, const ReplayedPacket& packet);

    [[nodiscard]] std::size_t changed_flows() const;
    /// Both end with a newline. The JSON lists every flow, so it is written a flow at a time.
    [[nodiscard]] std::string to_text() const;
    void write_json(std::FILE* out) const;

    /// Addresses, protocol and ports.
    struct Flow {
        config::Endpoint src, dst;
        packet::Protocol protocol{};
        bool has_ports = false;

        auto operator<=>(const Flow&) const = default;
    };

    /// The effect on a packet that can be seen from outside. Silent drops are equal, whatever their reason.
    struct Treatment {
        std::string_view action;
        std::string_view out;
        std::optional<config::Dscp> mark;  ///< If it differs from the packet's own.
        std::optional<Flow> translated;

        auto operator<=>(const Treatment&) const = default;
    };

    struct Change {
        Flow flow;
        std::array<Treatment, 2> treatments;

        auto operator<=>(const Change&) const = default;
    };

    /// The rule that decided, or the fate if no rule did.
    struct Cause {
        const config::Rule* rule = nullptr;
        packet::Fate fate{};

        auto operator<=>(const Cause&) const = default;
    };

    /// The changes that one pair of rules makes, the busiest first.
    struct Group {
        std::array<Cause, 2> causes;
        counters::Traffic traffic;
        std::vector<const std::pair<const Change, counters::Traffic>*> changes;
    };

private:
    struct Pending {
        Change change;
        std::array<Cause, 2> causes;
        config::Dscp dscp{};
        std::uint32_t bytes = 0;
        unsigned results = 0;
    };

    /// Returns the groups, sorted by traffic with the busiest first.
    [[nodiscard]] std::vector<Group> groups() const;

    std::array<const config::Config*, 2> configs_;
    std::deque<Pending> pending_;
    std::uint64_t compared_ = 0;
    std::uint64_t changed_packets_ = 0;
    std::map<std::array<Cause, 2>, std::map<Change, counters::Traffic>> changes_;
};

}  // namespace sluice::replay

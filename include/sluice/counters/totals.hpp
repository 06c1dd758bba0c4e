#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "sluice/config/config.hpp"
#include "sluice/counters/table.hpp"
#include "sluice/packet/fate.hpp"

/// The router's counters, copied out at one moment. All count from the start and survive reloads.
namespace sluice::counters {

/// Counts the configs that have been in force, from 1.
enum class Generation : std::uint64_t {};

struct Traffic {
    std::uint64_t packets = 0;
    std::uint64_t bytes = 0;

    Traffic& operator+=(const Traffic& other) {
        packets += other.packets;
        bytes += other.bytes;
        return *this;
    }
};

struct WorkerTotals : WorkerCounts<std::uint64_t> {
    std::array<std::uint64_t, packet::fate_count> fates{};

    std::uint64_t operator[](packet::Fate fate) const { return fates[static_cast<std::size_t>(fate)]; }
    [[nodiscard]] std::uint64_t dropped() const;
    /// Packets forwarded, delivered locally or dropped.
    [[nodiscard]] std::uint64_t settled() const;
    [[nodiscard]] std::uint64_t lookups() const { return hits + misses + coalesced; }
    WorkerTotals& operator+=(const WorkerTotals& other);
};

struct PortTotals {
    packet::InterfaceId interface{};
    Traffic rx;
    Traffic tx;  ///< Counts frames: each fragment, and those that the router makes.
    DeviceLosses losses;
    bool link_up = true;
};

/// A policy's lookups over the time that it ran, in force or in shadow.
struct PolicyTotals {
    std::uint64_t lookups = 0;
    double hits = 0;  ///< An estimate where the shadow samples.

    [[nodiscard]] double hit_rate() const { return lookups == 0 ? 0 : hits / static_cast<double>(lookups); }
};

using InspectTotals = InspectCounts<std::uint64_t>;

using ConntrackTotals = ConntrackCounts<std::uint64_t>;

struct Totals {
    double seconds = 0;  ///< Spent forwarding.
    std::uint64_t cycles_per_second = 0;
    Generation generation{};
    std::shared_ptr<const config::Config> config;  ///< The one in force.
    cache::Geometry cache;                         ///< Each worker has one of this shape.

    /// While the router runs, this leaves out the packets `in_flight`, so it always equals all.settled().
    /// Once it has stopped, this is what the ports delivered, so a lost packet would show.
    std::uint64_t received = 0;
    std::uint64_t in_flight = 0;

    WorkerTotals all;
    std::vector<WorkerTotals> workers;
    std::vector<PortTotals> ports;
    std::vector<PortTotals> vlans;  ///< Their frames count under their ports too. They have no `losses`.
    std::map<std::string, PolicyTotals> policies;  ///< Every policy that has run.
    std::vector<Traffic> rules;                    ///< One for each of config->rules.
    InspectTotals inspect;
    std::optional<ConntrackTotals> connections;  ///< If they are tracked.
    std::optional<HostCounts> host;              ///< A replay has no host thread.
    std::optional<KernelCounts> kernel;
    std::optional<SflowCounts> sflow;

    [[nodiscard]] double miss_wait_seconds(const WorkerTotals& worker) const;
};

/// Turns `counts` of the rules `from` into counts of the rules `to`. A new name starts at zero.
std::vector<Traffic> match_by_name(const std::vector<Traffic>& counts, const std::vector<config::Rule>& from,
                                   const std::vector<config::Rule>& to);

}  // namespace sluice::counters

#pragma once

#include <vector>

#include "sluice/datapath/burst.hpp"
#include "sluice/snapshot/snapshot.hpp"

namespace sluice::datapath {

/// Counts one worker's frames for each VLAN. It goes by the tags in the frames as a port receives and sends
/// them, so ARP, malformed packets and the router's own frames count too.
class VlanCounter {
public:
    explicit VlanCounter(counters::WorkerCounters& counters)
        : counters_(counters), ports_(counters.ports.size()) {}

    void adopt(const snapshot::Snapshot& snapshot);

    [[nodiscard]] bool has_vlans(port::PortId port) const {
        return ports_[static_cast<std::size_t>(port)].has_vlans;
    }
    void count_received(port::PortId port, std::span<rte_mbuf* const> frames);
    /// Reads the tags and lengths of frames that are about to be sent, since the driver may free them.
    void note_offered(port::PortId port, std::span<rte_mbuf* const> frames);
    /// Counts the first `sent` of the frames that note_offered() was given last.
    void count_sent(std::span<rte_mbuf* const> frames, std::size_t sent);

private:
    static constexpr std::size_t tags = 4096;
    static constexpr packet::InterfaceId no_vlan{UINT16_MAX};

    struct Port {
        bool has_vlans = false;
        std::array<packet::InterfaceId, tags> by_tag{};
    };
    /// Consecutive frames of one VLAN.
    struct Run {
        packet::InterfaceId vlan;
        std::size_t first, end;
        std::uint64_t bytes;
    };

    /// Calls `visit` with each Run. Frames of no VLAN are left out.
    void for_each_run(port::PortId port, std::span<rte_mbuf* const> frames, auto visit) const;

    counters::WorkerCounters& counters_;
    counters::Generation generation_{};
    std::vector<Port> ports_;
    std::size_t offered_count_ = 0;
    std::array<Run, 2 * burst_size> offered_{};
};

}  // namespace sluice::datapath

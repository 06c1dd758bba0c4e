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
    void note_offered(std::span<rte_mbuf* const> frames);
    /// Counts the first `sent` frames of the last note_offered().
    void count_sent(port::PortId port, std::size_t sent);

private:
    static constexpr std::size_t tags = 4096;
    static constexpr packet::InterfaceId no_vlan{UINT16_MAX};

    struct Port {
        bool has_vlans = false;
        std::array<packet::InterfaceId, tags> by_tag{};
    };
    struct Frame {
        std::uint32_t tag;  ///< Zero if it has none.
        std::uint32_t length;

        static Frame of(const rte_mbuf* frame);
    };

    void count(port::PortId port, counters::TrafficCounter counters::PortCounters::* direction,
               std::size_t frames, auto frame_at);

    counters::WorkerCounters& counters_;
    counters::Generation generation_{};
    std::vector<Port> ports_;
    std::array<Frame, 2 * burst_size> offered_{};
};

}  // namespace sluice::datapath

#pragma once

#include <functional>
#include <map>
#include <vector>

#include "sluice/capture/samples.hpp"
#include "sluice/counters/totals.hpp"

namespace sluice::stats {

/// Packs samples into datagrams of sFlow version 5, as sflow.org's sflow_version_5.txt defines them. Each
/// interface is a data source, whose ifIndex is its InterfaceId plus one.
class SflowEncoder {
public:
    using Send = std::function<void(packet::Bytes datagram)>;

    explicit SflowEncoder(Send send) : send_(std::move(send)) {}

    void set_agent(const packet::IpAddress& agent) { agent_ = agent; }

    /// Adds a flow sample. `lost` is how many samples were lost since the last call.
    void add(const capture::Sample& sample, std::uint64_t lost);
    /// Adds a counter sample for each port and VLAN.
    void add(const counters::Totals& totals);
    /// Sends the last datagram, which is not yet full.
    void flush();

private:
    /// sFlow's sequence numbers and counts are 32 bits wide, and wrap around.
    struct Source {
        std::uint32_t flow_samples = 0, counter_samples = 0, pool = 0, lost = 0;
    };

    void add(const counters::PortTotals& counts, const config::Interface& interface);
    void append(packet::Bytes sample);

    Send send_;
    packet::IpAddress agent_;
    std::chrono::steady_clock::time_point started_ = std::chrono::steady_clock::now();
    std::map<packet::InterfaceId, Source> sources_;
    std::uint32_t datagrams_ = 0;
    std::uint32_t waiting_ = 0;  ///< The number of samples in `samples_`.
    std::vector<std::uint8_t> samples_;
};

}  // namespace sluice::stats

#pragma once

#include <map>
#include <span>
#include <vector>

#include "sluice/host/frame.hpp"
#include "sluice/host/local_interfaces.hpp"

namespace sluice::host {

/// Probes gateways with ARP or neighbour solicitations, and finds those that have stopped answering. It is
/// independent of the neighbour table, so it works the same where Linux resolves the neighbours.
class GatewayMonitor {
public:
    static constexpr std::size_t max_gateways = 256;
    static constexpr std::chrono::milliseconds probe_interval{1000};
    /// An unanswered probe is repeated sooner, so that some loss is not taken for a failure.
    static constexpr std::chrono::milliseconds retry_interval{500};
    /// A gateway is silent once this many probes in a row have gone unanswered.
    static constexpr unsigned max_unanswered = 5;

    /// Both must outlive it.
    GatewayMonitor(const LocalInterfaces& interfaces, Output& output)
        : interfaces_(interfaces), output_(output) {}

    /// Replaces the list of gateways to probe, of at most `max_gateways`. Those that stay on it keep their
    /// state.
    void watch(std::span<const config::OnLink> gateways);
    /// Takes any ARP or neighbour discovery message.
    void input(const ReceivedFrame& received);
    /// Sends the probes that are due. Call it several times a second.
    void tick(Time now);

    [[nodiscard]] bool watches(const config::OnLink& gateway) const { return gateways_.contains(gateway); }
    /// Sorted.
    [[nodiscard]] std::vector<config::OnLink> silent() const;

private:
    struct Gateway {
        std::optional<packet::MacAddress> mac;  ///< From its last answer.
        Time probed_at = Time::min();
        unsigned unanswered = 0;  ///< It counts the latest probe too, whose answer may still come.

        [[nodiscard]] bool is_silent() const { return unanswered > max_unanswered; }
    };

    const LocalInterfaces& interfaces_;
    Output& output_;
    std::map<config::OnLink, Gateway> gateways_;
};

}  // namespace sluice::host

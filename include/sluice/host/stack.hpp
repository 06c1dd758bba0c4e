#pragma once

#include <span>
#include <utility>
#include <vector>

#include "sluice/host/gateway_monitor.hpp"
#include "sluice/host/icmp.hpp"
#include "sluice/host/mld.hpp"
#include "sluice/host/resolver.hpp"

namespace sluice::host {

/// The router's own protocols (ARP, neighbour discovery, MLD and ICMP), and what they do when an interface
/// changes. The caller supplies the frames and the time.
class Stack {
public:
    explicit Stack(Output::Transmit transmit) : output_{std::move(transmit)} {}
    Stack(const Stack&) = delete;
    Stack& operator=(const Stack&) = delete;

    /// Call at the start, and whenever the config or a link changes. The number of interfaces is constant.
    /// An interface's neighbours are flushed if its link went down or its device was replaced. It is
    /// announced if it is new, came up, or has another device, MAC or addresses.
    void configure(std::vector<LocalInterface> interfaces, std::span<const config::Neighbor> static_neighbors,
                   std::span<const config::OnLink> gateways, Time now);

    /// ARP, neighbour discovery or an MLD query.
    void input_discovery(const ReceivedFrame& received, Time now);
    /// Runs the timers. Call it several times a second.
    void tick(Time now);

    [[nodiscard]] const LocalInterfaces& interfaces() const { return interfaces_; }
    [[nodiscard]] Resolver& resolver() { return resolver_; }
    [[nodiscard]] const Resolver& resolver() const { return resolver_; }
    /// tick() and input_discovery() leave it alone, because it also runs beside Linux.
    [[nodiscard]] GatewayMonitor& gateway_monitor() { return gateway_monitor_; }
    [[nodiscard]] Icmp& icmp() { return icmp_; }
    [[nodiscard]] const Counts& counts() const { return output_.counts; }

private:
    LocalInterfaces interfaces_;
    Output output_;
    Resolver resolver_{interfaces_, output_};
    GatewayMonitor gateway_monitor_{interfaces_, output_};
    Mld mld_{interfaces_, output_};
    Icmp icmp_{interfaces_, output_};
};

}  // namespace sluice::host

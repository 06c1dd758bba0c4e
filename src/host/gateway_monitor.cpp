#include "sluice/host/gateway_monitor.hpp"

#include <utility>

#include "sluice/host/discovery.hpp"

namespace sluice::host {

void GatewayMonitor::watch(std::span<const config::OnLink> gateways) {
    std::map<config::OnLink, Gateway> next;
    for (const config::OnLink& at : gateways) {
        const auto known = gateways_.find(at);
        next.emplace(at, known != gateways_.end() ? known->second : Gateway{});
    }
    gateways_ = std::move(next);
}

// A solicitation from the gateway does not count, because it does not show that the gateway hears the router.
void GatewayMonitor::input(const ReceivedFrame& received) {
    if (gateways_.empty()) return;
    const Discovery message = read_discovery(received);
    const auto* answer = std::get_if<Advertisement>(&message);
    const auto found = answer ? gateways_.find({received.in, answer->address}) : gateways_.end();
    if (found == gateways_.end()) return;
    found->second.mac = answer->mac.value_or(received.src_mac());
    found->second.unanswered = 0;
}

void GatewayMonitor::tick(Time now) {
    // The router's own frames share the TX queues with forwarded ones, so they must not come in one burst.
    constexpr std::size_t most_in_a_tick = 64;
    // Ticks come late and never early. Without this allowance each interval would last a tick longer.
    constexpr std::chrono::milliseconds allowance{50};
    std::size_t sent = 0;
    for (auto& [at, gateway] : gateways_) {
        const bool is_retry = gateway.unanswered != 0 && !gateway.is_silent();
        if (now + allowance < gateway.probed_at + (is_retry ? retry_interval : probe_interval)) continue;
        if (sent++ == most_in_a_tick) return;
        // Only the first probe is unicast, so a gateway that has changed its MAC gets the second.
        output_.send(at.interface,
                     solicitation_frame(interfaces_[at.interface].mac, interfaces_.source_on_link(at),
                                        at.address, gateway.unanswered == 0 ? gateway.mac : std::nullopt));
        gateway.probed_at = now;
        if (!gateway.is_silent()) ++gateway.unanswered;
    }
}

std::vector<config::OnLink> GatewayMonitor::silent() const {
    std::vector<config::OnLink> found;
    for (const auto& [at, gateway] : gateways_)
        if (gateway.is_silent()) found.push_back(at);
    return found;
}

}  // namespace sluice::host

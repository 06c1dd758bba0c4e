#include "sluice/dataplane/host_channel.hpp"

#include <algorithm>

#include "sluice/dataplane/framing.hpp"
#include "sluice/packet/headers.hpp"

namespace sluice::dataplane {

bool HostChannel::post(const HostRequest& request) {
    if (!queues_[static_cast<std::size_t>(request.kind)].push(request)) return false;
    doorbell_.ring();
    return true;
}

std::size_t HostChannel::take(HostRequest::Kind kind, std::span<HostRequest> requests) {
    return queues_[static_cast<std::size_t>(kind)].pop(requests);
}

void HostChannel::wait(std::chrono::nanoseconds time) {
    doorbell_.wait(time, [this] { return !std::ranges::all_of(queues_, &Ring<HostRequest>::empty); });
}

bool HostChannel::send(packet::InterfaceId out, rte_mbuf* frame) {
    const Link& link = links_[out];
    const auto macs = packet::load<MacPair>(data_of(frame));
    const packet::EtherType type{packet::load_be16(data_of(frame) + packet::ethernet::type)};
    frame->ol_flags = (frame->ol_flags & (RTE_MBUF_F_INDIRECT | RTE_MBUF_F_EXTERNAL)) | extra_frame_flag;
    if (reframe(frame, packet::ethernet::size, type, macs, link.vlan) &&
        tx_rings_[static_cast<std::size_t>(link.port)].push(frame)) {
        return true;
    }
    rte_pktmbuf_free(frame);
    return false;
}

void HostChannel::discard() {
    for (auto& queue : queues_) {
        for (HostRequest request; queue.pop({&request, 1}) == 1;) rte_pktmbuf_free(request.frame);
    }
}

}  // namespace sluice::dataplane

#include "sluice/port/punt_queues.hpp"

#include <algorithm>

#include "sluice/packet/headers.hpp"
#include "sluice/port/framing.hpp"

namespace sluice::port {

bool PuntQueues::post(const PuntRequest& request) {
    if (!queues_[static_cast<std::size_t>(request.kind)].push(request)) return false;
    wakeup_.ring();
    return true;
}

std::size_t PuntQueues::take(PuntRequest::Kind kind, std::span<PuntRequest> requests) {
    return queues_[static_cast<std::size_t>(kind)].pop(requests);
}

void PuntQueues::wait(std::chrono::nanoseconds time) {
    wakeup_.wait(time, [this] { return !std::ranges::all_of(queues_, &eal::Ring<PuntRequest>::empty); });
}

bool PuntQueues::send(const Link& link, rte_mbuf* frame) {
    const auto macs = packet::load<MacPair>(eal::data_of(frame));
    const packet::EtherType type{packet::load_be16(eal::data_of(frame) + packet::ethernet::type)};
    frame->ol_flags = (frame->ol_flags & (RTE_MBUF_F_INDIRECT | RTE_MBUF_F_EXTERNAL)) | eal::extra_frame_flag;
    if (!link.is_removed && reframe(frame, packet::ethernet::size, type, macs, link.vlan) &&
        tx_rings_[static_cast<std::size_t>(link.port)].push(frame)) {
        return true;
    }
    rte_pktmbuf_free(frame);
    return false;
}

void PuntQueues::discard() {
    for (auto& queue : queues_) {
        for (PuntRequest request; queue.pop({&request, 1}) == 1;) rte_pktmbuf_free(request.frame);
    }
}

}  // namespace sluice::port

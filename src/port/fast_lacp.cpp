#include "sluice/port/fast_lacp.hpp"

#include <algorithm>
#include <utility>

#include "sluice/eal/dpdk_version.hpp"
#include "sluice/packet/headers.hpp"

namespace sluice::port {
namespace {

bool is_lacpdu(const rte_mbuf* frame) {
    const std::uint8_t* data = eal::data_of(frame);
    return frame->data_len >= sizeof(lacpdu_header) &&
           packet::load_be16(data + packet::ethernet::type) == RTE_ETHER_TYPE_SLOW &&
           data[packet::ethernet::size] == SLOW_SUBTYPE_LACP;
}

}  // namespace

void ask_for_fast_lacp(std::span<rte_mbuf* const> frames) {
    // The driver sends each LACPDU in a burst of its own.
    if (frames.size() != 1 || !is_lacpdu(frames[0])) return;
    eal::data_of(frames[0])[offsetof(lacpdu_header, lacpdu.actor.state)] |= STATE_LACP_SHORT_TIMEOUT;
}

void LacpRepeater::pass(std::span<rte_mbuf*> frames, eal::Cycles now) {
    using namespace std::chrono_literals;
    static_assert(sizeof last_ == sizeof(lacpdu_header));
    constexpr auto overdue = lacp_short_timeout / 2;
    constexpr auto long_timeout = 90s;
    for (const rte_mbuf* frame : frames) {
        if (!is_lacpdu(frame)) continue;
        std::copy_n(eal::data_of(frame), last_.size(), last_.begin());
        repeat_at_ = now + eal::to_cycles(overdue);
        give_up_at_ = now + eal::to_cycles(long_timeout - lacp_short_timeout);
    }
    if (frames.size() < busy_burst || now < repeat_at_ || now >= give_up_at_) return;
    if (rte_mbuf* copy = eal::frame_of(last_, pool_)) {
        rte_pktmbuf_free(std::exchange(frames.back(), copy));
        repeat_at_ = now + eal::to_cycles(overdue);
    }
}

}  // namespace sluice::port

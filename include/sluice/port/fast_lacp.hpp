#pragma once

#include <array>
#include <chrono>
#include <span>

#include "sluice/eal/clock.hpp"
#include "sluice/eal/mbuf.hpp"

/// LACP's short timeout (IEEE 802.1AX), which DPDK's bonding driver has no setting for. Without it, a member
/// that fails and keeps its carrier stays in the bond for 90 s.
namespace sluice::port {

inline constexpr std::chrono::milliseconds lacp_short_timeout{3000};

/// Sets the short-timeout flag in each LACPDU among the frames that are about to be sent, so that the partner
/// sends its own once a second.
void ask_for_fast_lacp(std::span<rte_mbuf* const> frames);

/// Keeps a flood from ending LACP on one RX queue of a member. LACPDUs share the queue with all other frames,
/// so when it overflows, three in a row are soon lost.
///
/// While the queue is busy, an overdue LACPDU is therefore replaced with a copy of the last one. This goes on
/// for no longer than LACP's long timeout.
class LacpRepeater {
public:
    /// A burst of this many frames shows that the queue is busy.
    static constexpr std::size_t busy_burst = 16;

    explicit LacpRepeater(rte_mempool* pool) : pool_(pool) {}

    /// Sees each received burst before the bonding driver does. A copy takes the place of the last frame.
    void pass(std::span<rte_mbuf*> frames, eal::Cycles now);

private:
    rte_mempool* pool_;
    std::array<std::uint8_t, 124> last_{};
    eal::Cycles repeat_at_ = 0;
    eal::Cycles give_up_at_ = 0;
};

}  // namespace sluice::port

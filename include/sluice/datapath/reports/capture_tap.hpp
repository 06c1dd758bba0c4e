#pragma once

#include "sluice/datapath/reports/verdict_sink.hpp"
#include "sluice/snapshot/snapshot.hpp"

namespace sluice::datapath {

/// One worker's part in `sluice capture`. The packets that it picks leave by the general path, which reports
/// each before it changes the frame.
class CaptureTap : public VerdictSink {
public:
    explicit CaptureTap(std::size_t worker) : worker_(worker) {}

    void adopt(const snapshot::Snapshot& snapshot) {
        snapshot_ = &snapshot;
        is_active_ = !snapshot.captures.empty();
    }
    [[nodiscard]] bool is_active() const { return is_active_; }

    /// These two leave in the mbufs what a record needs. See eal::port_flag.
    static void note_port(const Burst& burst, packet::InterfaceId native);
    void note_lookup(const Burst& burst, BurstMask mask, std::uint64_t flag) const {
        if (is_active_) [[unlikely]]
            for_each_packet(mask, [&](std::size_t i) { burst.frames[i]->ol_flags |= flag; });
    }

    /// The packets in `mask` that a capture may want, going by their verdicts and their frames before and
    /// after NAT.
    [[nodiscard]] BurstMask pick(const Burst& burst, BurstMask mask) const {
        return is_active_ ? pick_frames(burst, mask) : 0;
    }

    void on_forward(const Burst& burst, std::size_t i) const;
    /// Records a drop while the packet's translation is still known. on_outcome() then passes over it.
    void on_refusal(const Burst& burst, std::size_t i) const;
    /// Records all other fates.
    void on_outcome(rte_mbuf* frame, const Outcome& outcome) override;

private:
    [[nodiscard]] BurstMask pick_frames(const Burst& burst, BurstMask mask) const;
    [[nodiscard]] packet::InterfaceId interface_of(const rte_mbuf* frame) const;
    /// `translated` is the start of the frame as NAT makes it, or empty.
    void record(const rte_mbuf* frame, classify::RuleId rule, capture::Facts facts,
                packet::Bytes translated = {}) const;

    const snapshot::Snapshot* snapshot_ = nullptr;
    std::size_t worker_;
    bool is_active_ = false;
};

}  // namespace sluice::datapath

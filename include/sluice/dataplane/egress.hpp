#pragma once

#include "sluice/dataplane/exits.hpp"
#include "sluice/dataplane/hold_queue.hpp"
#include "sluice/dataplane/snapshot.hpp"
#include "sluice/dataplane/transmitter.hpp"

namespace sluice::dataplane {

/// Carries out verdicts: rewrites and sends a packet, holds it for its neighbour, or lets it go by the exits.
class Egress {
public:
    Egress(const Links& links, const Moment& moment, Exits& exits, Transmitter& transmitter,
           rte_mempool* pool)
        : links_(links), moment_(moment), exits_(exits), transmitter_(transmitter), pool_(pool) {}

    /// Goes by `snapshot` from now on, beginning with the packets that are held.
    void adopt(const Snapshot& snapshot, const WorkerState& state);

    /// Deals with the packets in `mask`, in order.
    void carry_out(const Burst& burst, const Results& verdicts, cache::BurstMask mask);

    /// Drops the held packets whose neighbour has not answered in time.
    void expire_held() {
        if (held_.size() != 0) drop_held_until(moment_.cycles);
    }
    void drop_all_held() { drop_held_until(~Cycles{0}); }

private:
    /// Sends packets for as long as they are plain and go to one port, and returns the rest of `mask`.
    cache::BurstMask forward_plain(const Burst& burst, const Results& verdicts, cache::BurstMask mask);
    /// Any packet at all. One that has been held before brings its deadline.
    void carry_out_in_full(const Parcel& parcel, classify::Verdict verdict,
                           std::optional<Cycles> deadline = {});
    classify::Verdict inspect(const Parcel& parcel, classify::Verdict verdict);
    void refuse(const Parcel& parcel, classify::Verdict verdict, std::uint32_t mtu = 0);
    void hold(const HeldPacket& held, bool is_new);
    void drop_held_until(Cycles time);
    [[nodiscard]] bool exceeds(std::uint32_t mtu, const Parcel& parcel) const;
    void send(const Parcel& parcel, classify::Verdict verdict, const Adjacency& next);
    void send_fragments(const Parcel& parcel, Outcome outcome, const Adjacency& next);
    void count_rule(classify::RuleId rule, rte_mbuf* frame);

    const Links& links_;
    const Moment& moment_;
    Exits& exits_;
    Transmitter& transmitter_;
    rte_mempool* pool_;

    const classify::Tables* tables_ = nullptr;
    const Adjacencies* adjacencies_ = nullptr;
    TrafficCounter* rules_ = nullptr;
    classify::Inspector* inspector_ = nullptr;
    Epoch epoch_{};
    HoldQueue held_;
};

}  // namespace sluice::dataplane

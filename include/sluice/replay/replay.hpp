#pragma once

#include <atomic>
#include <deque>
#include <functional>

#include "sluice/eal/eal.hpp"
#include "sluice/port/ring_port.hpp"
#include "sluice/runtime/dataplane.hpp"
#include "sluice/trace/frame.hpp"

namespace sluice::replay {

/// A packet that has been through the router.
struct ReplayedPacket {
    eal::CaptureMark mark{};
    datapath::Outcome outcome;
    std::vector<rte_mbuf*> frames;  ///< The frames that the router sent for it.
};

/// A dry run: the config's router, with a net_ring port in place of each device. Packets come out to the
/// caller in the order in which they went in, and only a bounded number are inside at a time.
class Replay final : private datapath::VerdictSink, private datapath::ArrivalClock {
public:
    using Receiver = std::function<void(const ReplayedPacket&)>;

    /// Only the numbers of lcores in config.lcores matter. They run on whatever CPUs there are.
    Replay(const eal::Eal& eal, config::Config config, packet::InterfaceId entry, Receiver receiver);
    Replay(const Replay&) = delete;
    Replay& operator=(const Replay&) = delete;
    ~Replay() override = default;

    [[nodiscard]] const classify::Tables& tables() const { return *tables_; }

    /// These two call the receiver, and pass on what it throws. `entry` overrides the constructor's, and the
    /// frame's VLAN tag.
    void feed(const trace::Frame& frame, std::optional<packet::InterfaceId> entry = {});
    counters::Totals finish();

    /// After finish(): closes the ports, and returns how many mbufs never came back.
    std::size_t close() { return ports_.close(); }

private:
    struct Slot {
        ReplayedPacket packet;
        std::size_t mbufs = 0;
        bool has_verdict = false;  ///< The packet has reached the rules and their counters.
        std::atomic<bool> has_outcome = false;
    };

    // Workers call these.
    void on_verdicts(const datapath::Burst& burst, cache::BurstMask mask) override;
    void on_drops(const datapath::Burst& burst, cache::BurstMask mask) override;
    void on_outcome(rte_mbuf* frame, const datapath::Outcome& outcome) override;
    [[nodiscard]] datapath::Arrival first_of(std::span<rte_mbuf* const> frames,
                                             const datapath::WorkerClock& clock) const override;
    [[nodiscard]] cache::Time now(const datapath::WorkerClock& clock) const override {
        return clock.flow_time;
    }
    [[nodiscard]] bool is_held_up_by(rte_mbuf* frame) const override;

    Slot& slot(std::uint64_t number) { return window_[number % window_.size()]; }
    /// The most that a frame of this length can need on its way.
    [[nodiscard]] std::size_t mbufs_for(std::size_t length) const;
    /// Hands the staged frames to the router, and the packets that are done to the receiver.
    bool exchange();
    template <class Condition>
    void wait_until(Condition condition);

    Receiver receiver_;
    std::vector<Slot> window_;
    std::vector<rte_mbuf*> staged_;
    std::uint64_t fed_ = 0;
    std::uint64_t retired_ = 0;
    bool one_at_a_time_ = false;  ///< Whether a packet can change the verdict of the next.
    std::atomic<std::uint64_t> stalled_on_ =
        UINT64_MAX;  ///< The packet that the reader last had to wait for.
    std::size_t mbufs_inside_ = 0;
    std::uint32_t least_mtu_ = 0;
    std::shared_ptr<const classify::Tables> tables_;
    /// By interface, the traffic that feed() was told to enter there. All of it really arrives on
    /// `entry_wire_`, which keeps it in order.
    std::vector<counters::Traffic> entered_;
    packet::InterfaceId entry_;
    /// The bytes that the snap length cut off: by RuleId, and by the interface on the way in and out.
    std::vector<std::uint64_t> missing_bytes_, missing_in_, missing_out_;

    std::deque<port::RingPair> wires_;
    port::RingPair* entry_wire_ = nullptr;
    port::PortSet ports_;
    std::unique_ptr<runtime::Dataplane> dataplane_;
};

/// What `replay` uses without a config: everything is forwarded from `in` to `out`, with no MTU.
config::Config forward_everything();

}  // namespace sluice::replay

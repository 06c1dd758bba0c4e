#pragma once

#include "sluice/datapath/burst.hpp"
#include "sluice/snapshot/snapshot.hpp"
#include "sluice/trace/random.hpp"

namespace sluice::datapath {

/// One worker's packet sampling, for sFlow and `sluice talkers`. For each queue it draws how many packets to
/// skip before the next sample, so a burst without a sample costs one subtraction. The skips are geometric,
/// which gives every packet the same chance whatever pattern the traffic has.
class Sampler {
public:
    explicit Sampler(std::uint64_t seed) : random_(seed) {}

    void adopt(const snapshot::Snapshot& snapshot);

    /// Takes packets that have their final verdicts. Call it between `commit` and `rewrite`.
    void run(const Burst& burst, BurstMask packets) {
        if (active_ != 0 && burst.mode.origin != Burst::Origin::held) sample(burst, packets);
    }
    /// Takes a packet that is dropped or punted before it gets a verdict.
    void run(const ParsedPacket& parsed, packet::Fate fate) {
        if (active_ != 0) sample(parsed, fate);
    }

private:
    struct Countdown {
        capture::SampleQueue* queue = nullptr;
        std::uint32_t rate = 0;  ///< That which `skip` was drawn for.
        std::uint64_t skip = 0;
    };

    void sample(const Burst& burst, BurstMask packets);
    void sample(const ParsedPacket& parsed, packet::Fate fate);
    /// Counts `packets` down for each queue, and calls `take` with the countdown and each packet it picks.
    void count_down(BurstMask packets, auto take);
    std::uint64_t draw_skip(std::uint32_t rate);

    std::size_t active_ = 0;
    std::array<Countdown, capture::SampleQueue::most_at_once> countdowns_;
    trace::Random random_;
};

}  // namespace sluice::datapath

#include "sluice/datapath/reports/sampler.hpp"

#include <algorithm>
#include <cmath>

namespace sluice::datapath {
namespace {

[[gnu::noinline]] void push_sample(capture::SampleQueue& queue, std::uint32_t rate,
                                   const ParsedPacket& parsed, packet::Fate fate, packet::InterfaceId out) {
    capture::Sample sample{.length = eal::wire_length(parsed.frame),
                           .rate = rate,
                           .in = parsed.summary.key.in,
                           .out = out,
                           .fate = fate};
    sample.header_length = std::min<std::size_t>(parsed.frame->data_len, sample.header.size());
    std::copy_n(eal::data_of(parsed.frame), sample.header_length, sample.header.begin());
    if (queue.ring.push(sample)) return;
    queue.lost.fetch_add(1, std::memory_order_relaxed);
    if (queue.backs_off && rate < config::limits::sampling_rate)
        queue.rate.store(2 * rate, std::memory_order_relaxed);
}

}  // namespace

void Sampler::adopt(const snapshot::Snapshot& snapshot) {
    active_ = 0;
    if (snapshot.sflow_samples) countdowns_[active_++] = {snapshot.sflow_samples.get()};
    for (const auto& queue : snapshot.talker_samples) countdowns_[active_++] = {queue.get()};
}

std::uint64_t Sampler::draw_skip(std::uint32_t rate) {
    return rate == 1 ? 0 : static_cast<std::uint64_t>(random_.exponential(-1 / std::log1p(-1.0 / rate)));
}

// A geometric distribution has no memory, so drawing again for a new rate or snapshot biases nothing.
void Sampler::count_down(BurstMask packets, auto take) {
    for (Countdown& countdown : std::span{countdowns_.data(), active_}) {
        if (const std::uint32_t rate = countdown.queue->rate.load(std::memory_order_relaxed);
            rate != countdown.rate) [[unlikely]]
            countdown = {countdown.queue, rate, draw_skip(rate)};
        BurstMask left = packets;
        while (countdown.skip < static_cast<unsigned>(std::popcount(left))) [[unlikely]] {
            for (; countdown.skip != 0; --countdown.skip) left &= left - 1;
            take(countdown, first_packet(left));
            left &= left - 1;
            countdown.skip = draw_skip(countdown.rate);
        }
        countdown.skip -= std::popcount(left);
    }
}

void Sampler::sample(const Burst& burst, BurstMask packets) {
    count_down(packets, [&](const Countdown& countdown, std::size_t i) {
        const packet::Fate fate = burst.verdicts[i].fate;
        push_sample(*countdown.queue, countdown.rate, burst.parsed(i), fate,
                    fate == packet::Fate::forward ? burst.neighbors[i]->interface : packet::InterfaceId{});
    });
}

void Sampler::sample(const ParsedPacket& parsed, packet::Fate fate) {
    count_down(1, [&](const Countdown& countdown, std::size_t /*i*/) {
        push_sample(*countdown.queue, countdown.rate, parsed, fate, {});
    });
}

}  // namespace sluice::datapath

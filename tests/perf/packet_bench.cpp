#include <benchmark/benchmark.h>

#include "sluice/packet/plain.hpp"
#include "sluice/packet/plain_groups.hpp"
#include "sluice/trace/frame_builder.hpp"
#include "sluice/trace/traffic_generator.hpp"

namespace sluice::packet {
namespace {

struct SampleFrame {
    FlowKey key;
    std::vector<std::uint8_t> bytes;
};

/// Generated, and of the least size that both families allow.
std::vector<SampleFrame> sample_frames(bool ipv6) {
    trace::TrafficGenerator traffic{trace::traffic_presets().front(), {.ipv6_share = ipv6 ? 1.0 : 0.0}};
    std::vector<SampleFrame> frames(256);
    for (SampleFrame& frame : frames) {
        frame.key = traffic.next().key;
        frame.bytes = trace::build_frame(frame.key, {.length = 0});
        frame.bytes.resize(std::max<std::size_t>(frame.bytes.size(), 74));
    }
    return frames;
}

/// Times `step` over frames, of IPv6 if the benchmark's argument is 6.
template <class Step>
void time_each_frame(benchmark::State& state, Step step) {
    const std::vector<SampleFrame> frames = sample_frames(state.range(0) == 6);
    while (state.KeepRunningBatch(frames.size())) {
        for (const SampleFrame& frame : frames) benchmark::DoNotOptimize(step(frame));
    }
}

void parse_fast(benchmark::State& state) {
    Summary summary;
    time_each_frame(state, [&](const SampleFrame& frame) {
        const std::size_t length = frame.bytes.size();
        benchmark::DoNotOptimize(summary);
        return parse_plain_ipv4(frame.bytes.data(), length, length, false, {}, summary) ||
               parse_plain_ipv6(frame.bytes.data(), length, length, {}, summary);
    });
}

void parse_in_groups(benchmark::State& state) {
    constexpr std::size_t burst = 64;
    const std::vector<SampleFrame> frames = sample_frames(false);
    std::vector<const std::uint8_t*> starts;
    std::vector<std::uint32_t> readable;
    for (const SampleFrame& frame : frames) {
        starts.push_back(frame.bytes.data());
        readable.push_back(frame.bytes.size());
    }
    std::array<Summary, burst> summaries;
    for (std::size_t at = 0; state.KeepRunningBatch(burst); at = (at + burst) % frames.size()) {
        if (parse_plain_ipv4_groups({&starts[at], burst}, &readable[at], {}, {}, summaries.data()) != burst)
            return state.SkipWithError("needs AVX2");
    }
}

void parse_general(benchmark::State& state) {
    time_each_frame(state, [](const SampleFrame& frame) {
        return parse_ip(frame.key.family(), Bytes{frame.bytes}.subspan(ethernet::size), 0, Origin::wire).fate;
    });
}

void hash(benchmark::State& state, HashKind kind) {
    time_each_frame(state, [kind](const SampleFrame& frame) { return software_hash(kind, frame.key); });
}

void both_families(benchmark::internal::Benchmark* benchmark) {
    benchmark->ArgName("ip")->Arg(4)->Arg(6);
}

BENCHMARK(parse_fast)->Apply(both_families);
BENCHMARK(parse_in_groups);
BENCHMARK(parse_general)->Apply(both_families);
BENCHMARK_CAPTURE(hash, crc32c, HashKind::crc32c)->Apply(both_families);
BENCHMARK_CAPTURE(hash, toeplitz, HashKind::rss)->Apply(both_families);
BENCHMARK_CAPTURE(hash, xor_fold, HashKind::xor_fold)->Apply(both_families);

}  // namespace
}  // namespace sluice::packet

#include "sluice/control/talkers.hpp"

#include <algorithm>

#include "sluice/config/values.hpp"
#include "sluice/stats/talkers.hpp"

namespace sluice::control {
namespace {

using namespace std::chrono_literals;
using Clock = stats::Talkers::Clock;

/// Chooses the sampling rate that gives about 10,000 samples a second. Below that, every packet is sampled.
class RateChooser {
public:
    explicit RateChooser(const runtime::Dataplane& dataplane) : dataplane_(dataplane) {}

    /// Goes by the traffic since the last call.
    std::uint32_t next() {
        constexpr Clock::duration per_sample = 100us;
        const std::uint64_t packets_before = std::exchange(packets_, dataplane_.received());
        const Clock::time_point before = std::exchange(time_, Clock::now());
        const std::uint64_t samples = (time_ - before) / per_sample + 1;
        return std::min<std::uint64_t>((packets_ - packets_before) / samples + 1,
                                       config::limits::sampling_rate);
    }

private:
    const runtime::Dataplane& dataplane_;
    std::uint64_t packets_ = dataplane_.received();
    Clock::time_point time_ = Clock::now();
};

constexpr std::chrono::milliseconds sampling_step = 20ms;

stats::Talkers::Options talker_options(const Request& request) {
    const auto number = [&](const char* name, const char* unless_given, std::uint64_t most) {
        return config::parse_number(request.argument(name).value_or(unless_given), name, 1, most);
    };
    return {.window = std::chrono::seconds{number("seconds", "2", 60)},
            .rows = number("count", "10", 10'000),
            .by_bytes = request.arguments.contains("bytes")};
}

void send_reports(const Request& request, const runtime::Dataplane& dataplane, const Stream& stream,
                  capture::SampleQueue& queue, RateChooser& rates) {
    const stats::Talkers::Options options = talker_options(request);
    const bool follows = request.arguments.contains("follow");
    stats::Talkers talkers{options, Clock::now()};
    Clock::time_point due = Clock::now() + (follows ? 500ms : options.window);
    while (!stream.should_end(sampling_step)) {
        const Clock::time_point now = Clock::now();
        queue.rate = rates.next();
        talkers.advance(now);
        capture::Sample sample;
        for (unsigned taken = 0; taken < capture::SampleQueue::slots && queue.ring.pop({&sample, 1}) == 1;
             ++taken)
            talkers.add(sample);
        if (now < due) continue;
        const auto config = dataplane.snapshot()->config;
        stream.send(
            request.kind == Request::Kind::talkers ? talkers.to_text(*config) : talkers.to_json(*config),
            follows ? Reply::Outcome::partial : Reply::Outcome::ok);
        if (!follows) return;
        due = now + 1s;
    }
}

}  // namespace

void report_talkers(const Request& request, runtime::Dataplane& dataplane, const Stream& stream) {
    RateChooser rates{dataplane};
    if (stream.should_end(sampling_step)) return;
    const auto queue = std::make_shared<capture::SampleQueue>(rates.next(), true);
    dataplane.set_sampling(queue, true);
    try {
        send_reports(request, dataplane, stream, *queue, rates);
    } catch (...) {
        dataplane.set_sampling(queue, false);
        throw;
    }
    dataplane.set_sampling(queue, false);
}

}  // namespace sluice::control

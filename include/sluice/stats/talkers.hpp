#pragma once

#include <chrono>
#include <deque>
#include <string>

#include "sluice/capture/samples.hpp"
#include "sluice/config/config.hpp"

namespace sluice::stats {

/// Estimates the busiest sources, destinations and flows from the samples of a sliding window. Addresses are
/// those with which the packets arrived.
class Talkers {
public:
    using Clock = std::chrono::steady_clock;

    struct Options {
        Clock::duration window{};
        std::size_t rows = 0;  ///< In each of the three lists.
        bool by_bytes = false;
    };

    /// Sampling began at `start`.
    Talkers(const Options& options, Clock::time_point start)
        : options_(options), start_(start), now_(start) {}

    /// Moves the window's end to `now`, which is also the time of the samples that are added next.
    void advance(Clock::time_point now);
    void add(const capture::Sample& sample);

    /// Headings are the lines that start with no space.
    [[nodiscard]] std::string to_text(const config::Config& config) const;
    [[nodiscard]] std::string to_json(const config::Config& config) const;

private:
    /// Estimated counts, of one sample or of a sum of samples.
    struct Tally {
        packet::FlowKey key;
        std::uint64_t packets = 0, bytes = 0, dropped = 0;

        void add(const Tally& more);
    };
    struct Entry {
        Clock::time_point time;
        Tally tally;
        bool is_ip = false;
    };
    enum class Group : std::uint8_t { source, destination, flow };

    /// The key of each row is that of the row's latest sample.
    [[nodiscard]] std::vector<Tally> busiest(Group group) const;
    [[nodiscard]] Tally total() const;
    [[nodiscard]] double seconds() const;

    Options options_;
    Clock::time_point start_, now_;
    std::deque<Entry> entries_;
};

}  // namespace sluice::stats

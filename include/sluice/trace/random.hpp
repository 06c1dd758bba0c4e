#pragma once

#include <cmath>
#include <cstdint>
#include <iterator>

namespace sluice::trace {

/// SplitMix64 with a few distributions. Those of <random> differ between standard libraries, and a seed
/// should give the same trace everywhere.
class Random {
public:
    explicit Random(std::uint64_t seed) : state_(seed) {}

    std::uint64_t bits() {
        std::uint64_t value = state_ += 0x9e3779b97f4a7c15;
        value = (value ^ value >> 30) * 0xbf58476d1ce4e5b9;
        value = (value ^ value >> 27) * 0x94d049bb133111eb;
        return value ^ value >> 31;
    }
    std::uint64_t below(std::uint64_t limit) { return bits() % limit; }
    /// From 0 up to but not including 1.
    double unit() { return static_cast<double>(bits() >> 11) * 0x1p-53; }
    bool chance(double probability) { return unit() < probability; }
    double exponential(double mean) { return -mean * std::log(1 - unit()); }
    double log_uniform(double low, double high) { return low * std::pow(high / low, unit()); }

    /// An index below `count`. The greater `skew` is than 1, the more the first ones are favoured.
    std::size_t skewed(std::size_t count, double skew) {
        return static_cast<std::size_t>(std::pow(unit(), skew) * static_cast<double>(count));
    }
    template <class List>
    const auto& pick(const List& list, double skew = 1) {
        return list[skewed(std::size(list), skew)];
    }

private:
    std::uint64_t state_;
};

}  // namespace sluice::trace

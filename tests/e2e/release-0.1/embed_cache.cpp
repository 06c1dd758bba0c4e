// Puts Sluice's flow cache in front of a slow classifier of your own. It needs no DPDK.
//
//     embed_cache [POLICY]

#include <array>
#include <bit>
#include <iostream>
#include <random>
#include <stdexcept>

#include <sluice/cache/flow_cache.hpp>

namespace cache = sluice::cache;
namespace packet = sluice::packet;

namespace {

/// Stands for whatever is too slow to run on every packet.
cache::Result classify(const packet::FlowKey& key) {
    return cache::Result{key.sport() % 7U};
}

/// Stands for a parser. Low ports are the busy flows.
packet::Summary receive(std::mt19937& random) {
    const auto port = std::geometric_distribution<std::uint16_t>{0.001}(random);
    const auto key = packet::FlowKey::of({}, {}, packet::Protocol::udp, port, 53);
    return {.key = key, .hash = packet::crc32c(key), .ip_length = 80};
}

int run(const cache::Spec& spec) {
    constexpr int bursts = 10'000;
    const auto flows = cache::make_flow_cache(spec);
    std::mt19937 random;
    std::array<packet::Summary, 32> burst;
    std::array<cache::Result, burst.size()> results{};
    std::size_t misses = 0;
    for (int round = 0; round < bursts; ++round) {
        for (packet::Summary& summary : burst) summary = receive(random);
        const cache::Time now = std::chrono::steady_clock::now().time_since_epoch();
        for (auto left = flows->find(burst, now, results.data()); left != 0; left &= left - 1, ++misses) {
            const int i = std::countr_zero(left);
            results[i] = classify(burst[i].key);
            flows->fill({&burst[i], 1}, now, &results[i]);
        }
        // Here results[i] answers burst[i], whether it hit or not.
    }
    std::cout << spec.policy << ": " << misses << " of " << bursts * burst.size()
              << " packets were classified\n";
    return 0;
}

}  // namespace

int main(int argc, char** argv) {
    try {
        return run({.policy = argc > 1 ? argv[1] : "adaptive"});
    } catch (const std::invalid_argument& error) {
        std::cerr << error.what() << '\n';
        return 2;
    }
}

#include "sluice/cache/flow_cache.hpp"

#include "sluice/cache/burst_cache.hpp"
#include "sluice/cache/policies.hpp"
#include "sluice/cache/shadows.hpp"

namespace sluice::cache {
namespace {

class NoCache final : public FlowCache {
public:
    BurstMask find(std::span<const packet::Summary> packets, Time /*now*/, Result* /*results*/) override {
        return first_packets(packets.size());
    }
    void fill(std::span<const packet::Summary> /*packets*/, Time /*now*/,
              const Result* /*results*/) override {}
    [[nodiscard]] std::vector<ShadowCount> shadow_counts() const override { return {}; }
};

/// Only a policy's own ways get code of their own, which keeps the build short.
template <Policy P, class Store>
std::unique_ptr<FlowCache> make_burst_cache(const PolicySetup& setup) {
    if (setup.ways == P::own_ways) return std::make_unique<BurstCache<P, Store, P::own_ways>>(setup);
    return std::make_unique<BurstCache<P, Store, any_ways>>(setup);
}

}  // namespace

std::unique_ptr<FlowCache> make_flow_cache(const Spec& spec, Shadowing shadowing) {
    const Geometry shape = geometry(spec);
    std::unique_ptr<FlowCache> cache = std::make_unique<NoCache>();
    for_each_policy([&]<class P>(const Listed<P>& line) {
        if (line.name != spec.policy) return;
        const PolicySetup setup{shape.entries, shape.ways, line.parameter};
        cache = spec.verify ? make_burst_cache<P, Mirror>(setup) : make_burst_cache<P, BareResults>(setup);
    });
    return spec.compare.empty() ? std::move(cache) : with_shadows(std::move(cache), spec, shadowing);
}

}  // namespace sluice::cache

#include "sluice/classify/resolve.hpp"

#include "sluice/classify/nat.hpp"

namespace sluice::classify {

cache::BurstMask resolve(const Tables& tables, const Unresolved& unresolved, Verdict* verdicts,
                         const Trace* trace) {
    const auto& [packets, details, opening] = unresolved;
    const cache::BurstMask has_dnat =
        opening == 0 ? 0
                     : tables.nat().translate_destinations(tables, packets, opening,
                                                           trace ? trace->dnat_entries : nullptr);
    cache::for_each_packet(has_dnat, [&](std::size_t i) { unresolved.details[i].has_dnat = true; });
    if (trace != nullptr) {
        tables.judge(packets, details, trace->effects, verdicts);
    } else {
        tables.classify(packets, verdicts, details);
    }
    return has_dnat;
}

}  // namespace sluice::classify

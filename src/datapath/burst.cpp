#include "sluice/datapath/burst.hpp"

#include <algorithm>

namespace sluice::datapath {

conntrack::Tuple Burst::translation(std::size_t i) const {
    if ((marks.has_connection & bit_of(i)) == 0) return translations[i];
    conntrack::Tuple target;
    connections[i]->write_target(handles[i].direction(), target);
    return target;
}

void Burst::take_decision(std::size_t i, classify::Verdict verdict,
                          const std::optional<conntrack::Tuple>& translation) {
    verdicts[i] = verdict;
    for (BurstMask* mark : {&marks.tracked, &marks.resolved, &marks.judged}) *mark |= bit_of(i);
    if (!translation) return;
    translations[i] = *translation;
    reroute(i).set_dst(translation->dst());
    marks.translated |= bit_of(i);
}

void Burst::copy_to_rerouted() {
    std::copy_n(summaries.begin(), count, rerouted.begin());
    marks.has_rerouted = true;
}

}  // namespace sluice::datapath

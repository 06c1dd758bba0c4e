// As on Linux, a masqueraded connection ends when it moves to another interface, or its interface loses the
// address. The packet that shows the change is tracked again, and opens a connection with the new address.

#include <algorithm>

#include "sluice/datapath/track.hpp"

namespace sluice::datapath {

bool Tracker::egress_has_address(classify::Verdict verdict, const packet::IpAddress& address) const {
    const classify::Tables& tables = *snapshot_->tables;
    return std::ranges::count(tables.fib().addresses(tables.out_of(verdict)), address,
                              &packet::Prefix::address) != 0;
}

BurstMask Tracker::end_stale_among(Burst& burst, BurstMask packets) {
    Burst::Marks& marks = burst.marks;
    BurstMask stale = 0;
    for_each_packet(packets, [&](std::size_t i) {
        // A verdict that the connection remembers has passed this test before.
        if (((marks.fresh & bit_of(i)) == 0 && burst.leaves_as_its_flow(i)) ||
            burst.verdicts[i].fate != packet::Fate::forward || !is_masqueraded(burst, i) ||
            egress_has_address(burst.verdicts[i], burst.translation(i).src()))
            return;
        // An ICMP error need not take the path of its connection, so it does not show that the connection has
        // moved. It must not leave with another interface's address either.
        if (burst.states[i] == config::ConnectionState::related)
            return burst.refuse(i, packet::Fate::nat_no_address);
        session_->end(burst.handles[i]);
        burst.reroute(i) = burst.summaries[i].key;
        stale |= bit_of(i);
    });
    if (stale == 0) return 0;
    forget_verdicts(burst, stale);
    for (BurstMask* mark :
         {&marks.tracked, &marks.has_connection, &marks.translated, &marks.judged, &marks.overruled})
        *mark &= ~stale;
    return stale;
}

}  // namespace sluice::datapath

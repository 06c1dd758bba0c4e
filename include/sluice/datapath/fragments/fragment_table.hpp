#pragma once

#include <vector>

#include "sluice/datapath/burst.hpp"
#include "sluice/datapath/fragments/datagram_table.hpp"
#include "sluice/snapshot/snapshot.hpp"

namespace sluice::datapath {

/// Where connections are tracked, one worker's memory of first fragments, and the later ones that came before
/// theirs. Only the constructor allocates.
class FragmentTable {
public:
    static constexpr std::size_t most_waiting = 256;

    /// What became of a first fragment.
    struct First {
        packet::FlowKey arrived;
        packet::FlowKey routed;   ///< As the rules saw it.
        config::Details details;  ///< Likewise, but for `before_nat`, which is `arrived`.
        std::optional<conntrack::Tuple> translation;
        classify::Verdict verdict;
        snapshot::Revision revision{};
    };

    FragmentTable();

    /// `fragment` is as it arrived. This readies those that waited for it.
    void remember(const ParsedPacket& fragment, const First& first, cache::Time now);
    /// For a later fragment. What it returns lasts until the next remember().
    const First* recall(const ParsedPacket& fragment, cache::Time now);

    [[nodiscard]] bool has_room() const { return waiting_.size() < most_waiting; }
    void wait(const ParsedPacket& fragment, cache::Time now);
    /// Fills `burst` with fragments whose first has come, in order. False if there are none.
    bool take_ready(Burst& burst) { return any_ready_ && move_ready_to(burst); }
    /// The one that has waited longest, or null.
    [[nodiscard]] rte_mbuf* oldest() const {
        return waiting_.empty() ? nullptr : waiting_.front().fragment.frame;
    }
    [[nodiscard]] bool oldest_is_overdue(cache::Time now) const;
    rte_mbuf* take_oldest();

private:
    struct Remembered {
        First first;
        cache::Time expires{};
    };
    struct Waiting {
        ParsedPacket fragment;
        packet::FlowKey datagram;
        cache::Time since;
        bool ready = false;
    };

    bool move_ready_to(Burst& burst);

    DatagramTable<Remembered> firsts_;
    std::vector<Waiting> waiting_;
    bool any_ready_ = false;
};

}  // namespace sluice::datapath

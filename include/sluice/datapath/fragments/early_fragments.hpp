#pragma once

#include <vector>

#include "sluice/datapath/burst.hpp"
#include "sluice/datapath/fragments/first_fragment_log.hpp"
#include "sluice/os/random.hpp"

namespace sluice::datapath {

/// One worker's later fragments that came before their first, and wait for it. They lie in a ring in the
/// order of arrival, and those of one hash bucket are chained. Only the constructor allocates.
class EarlyFragments {
public:
    static constexpr std::size_t capacity = 4096;

    EarlyFragments() { ready_.reserve(capacity); }

    [[nodiscard]] bool has_room() const { return end_ - begin_ < capacity; }
    void add(const ParsedPacket& fragment, const packet::FlowKey& datagram, cache::Time now);

    /// Makes the fragments of a datagram ready.
    void release(const packet::FlowKey& datagram);
    /// Looks at some of the fragments, and releases those whose first has come to another worker.
    void release_logged(const FirstFragmentLog& log, cache::Time now);
    /// Fills `burst` with ready fragments, in order. False if there are none.
    bool take_ready(Burst& burst);

    /// The fragment that has waited longest, or null.
    [[nodiscard]] rte_mbuf* oldest() const {
        return begin_ == end_ ? nullptr : slots_[begin_ % capacity].fragment.frame;
    }
    [[nodiscard]] bool oldest_is_overdue(cache::Time now) const;
    ParsedPacket take_oldest();

private:
    /// A fragment's place in the order of arrival, from 1.
    using Number = std::uint64_t;
    struct Slot {
        ParsedPacket fragment;  ///< Its frame is null once it has been released.
        packet::FlowKey datagram;
        cache::Time since{};
        Number previous = 0;  ///< The next in the chain. One before `begin_` ends the chain.
    };

    Number& newest_for(const packet::FlowKey& datagram) {
        return newest_[packet::keyed_hash(datagram, seed_) % newest_.size()];
    }
    void skip_released();

    std::uint64_t seed_ = os::secret_seed();
    std::vector<Slot> slots_ = std::vector<Slot>(capacity);
    std::vector<Number> newest_ = std::vector<Number>(capacity);
    Number begin_ = 1, end_ = 1;
    std::vector<ParsedPacket> ready_;
    /// Where release_logged() goes on, and the log's version when it last began with the oldest.
    Number next_to_look_up_ = 1;
    std::uint64_t log_version_ = 0;
};

}  // namespace sluice::datapath

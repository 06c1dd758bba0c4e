#pragma once

#include <functional>

#include "sluice/cache/burst_mask.hpp"
#include "sluice/rules/host_table.hpp"

namespace sluice::rules {

/// The entries of a dynamic set. Any thread may read and change them at any time, without a lock.
class DynamicSet {
public:
    static constexpr Time forever = Time::max();

    /// The set starts with the entries of its file. Throws OutOfMemory.
    DynamicSet(const std::string& name, const config::DynamicSet& settings, Time now);

    /// When an entry that is added now expires.
    static Time expiry_for(config::Timeout timeout, Time now) {
        return timeout == config::no_timeout ? forever : now + timeout;
    }

    /// Returns the packets in `mask` whose address on that side is in the set.
    [[nodiscard]] cache::BurstMask find(const packet::Summary* packets, cache::BurstMask mask,
                                        config::Side side, Time now) const;

    enum class IfPresent : std::uint8_t { replace, extend };
    /// Adds a prefix without host bits. Returns false if the set is full.
    bool add(const packet::Prefix& prefix, Time expiry, Time now, IfPresent if_present);
    /// Returns false if the set did not have exactly that prefix.
    bool remove(const packet::Prefix& prefix, Time now);
    void clear();
    /// Removes all entries, and adds those of the set's file.
    void reset(const config::DynamicSet& settings, Time now);
    /// Frees the room of all expired entries, which add() does only a little at a time. Returns how many
    /// entries are left.
    std::size_t sweep(Time now);

    /// Visits each entry with its expiry, in no order.
    void for_each(Time now, const std::function<void(const packet::Prefix&, Time)>& visit) const;

private:
    /// An IPv6 entry's address and length, which its key does not tell.
    using Ipv6Prefix = std::array<std::atomic<std::uint64_t>, 3>;
    /// A bit for each prefix length.
    using Lengths = std::array<std::atomic<std::uint64_t>, 3>;

    HostTable table_;
    os::ZeroedArray<Ipv6Prefix> ipv6_;  ///< By slot.
    /// By family: the lengths that entries have had since the last clear(). Each costs a packet one search.
    std::array<Lengths, 2> lengths_{};
};

}  // namespace sluice::rules

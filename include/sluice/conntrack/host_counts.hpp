#pragma once

#include "sluice/conntrack/handle.hpp"
#include "sluice/rules/host_table.hpp"

namespace sluice::conntrack {

/// For `over_connections`: how many open connections each host has, among those that a rule has seen. Any
/// thread may use it, without a lock.
class HostCounts {
public:
    /// Stands for one host at one rule.
    using Key = rules::HostTable::Key;
    /// The most rules that can count one connection.
    static constexpr std::size_t rules_for_each = 4;

    /// Throws OutOfMemory.
    HostCounts(std::size_t max_connections, std::size_t pool_size);

    /// `rule` tells the counts of one rule from those of the others.
    [[nodiscard]] Key key_of(std::uint64_t rule, const packet::FlowKey& flow,
                             const std::optional<config::PerHost>& per) const {
        return Key{rule ^ (per ? static_cast<std::uint64_t>(counts_.key_of(flow, *per)) : 0)};
    }
    [[nodiscard]] std::uint32_t count(Key key) const;

    /// Counts a connection under `key`, unless it is counted there already or is closed. Returns false if
    /// there is no room. It needs a Session.
    bool add(Key key, Handle handle, const Connection& connection);
    /// Takes a connection out of all counts.
    void release(ConnectionId id);

private:
    using Slot = rules::HostTable::Slot;
    /// The slots that count a connection, each plus one, or zero.
    using Memberships = std::array<std::atomic<std::uint32_t>, rules_for_each>;

    std::optional<Slot> increment(Key key);
    void decrement(Slot slot);

    /// In the place of its expiry an entry has its count. The table is told that the time is always zero.
    rules::HostTable counts_;
    os::ZeroedArray<Memberships> memberships_;  ///< By connection.
};

}  // namespace sluice::conntrack

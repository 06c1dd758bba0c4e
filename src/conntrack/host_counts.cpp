#include "sluice/conntrack/host_counts.hpp"

#include <algorithm>

namespace sluice::conntrack {

HostCounts::HostCounts(std::size_t max_connections, std::size_t pool_size)
    : counts_(std::max<std::size_t>(max_connections, 1024), "the counts of over_connections"),
      memberships_(pool_size) {
    memberships_.populate(0, pool_size);
}

std::uint32_t HostCounts::count(Key key) const {
    const auto entry = counts_.find(key);
    return entry ? entry->expiry.count() : 0;
}

bool HostCounts::add(Key key, Handle handle, const Connection& connection) {
    const auto is_gone = [&] { return connection.life != handle.life || connection.is_closed(); };
    Memberships& memberships = memberships_[static_cast<std::size_t>(handle.id())];
    const auto has_key = [&](std::uint32_t held) {
        return held != 0 && counts_.key_at(Slot{held - 1}) == key;
    };
    if (is_gone() || std::ranges::any_of(memberships, has_key)) return true;
    const std::optional<Slot> slot = increment(key);
    if (!slot) return false;
    for (std::atomic<std::uint32_t>& membership : memberships) {
        std::uint32_t held = 0;
        if (membership.compare_exchange_strong(held, static_cast<std::uint32_t>(*slot) + 1)) {
            // Another thread may have ended the connection, and released it too early to see this.
            if (is_gone()) release(handle.id());
            return true;
        }
        // The worker of the other direction has just counted it.
        if (has_key(held)) return decrement(*slot), true;
    }
    decrement(*slot);
    return false;
}

void HostCounts::release(ConnectionId id) {
    for (std::atomic<std::uint32_t>& membership : memberships_[static_cast<std::size_t>(id)])
        if (const std::uint32_t held = membership != 0 ? membership.exchange(0) : 0)
            decrement(Slot{held - 1});
}

std::optional<HostCounts::Slot> HostCounts::increment(Key key) {
    while (const auto entry = counts_.find(key))
        if (counts_.update(*entry, entry->expiry + Time{1})) return entry->slot;
    const std::optional<Slot> slot = counts_.reserve(key, {});
    if (slot) counts_.publish(*slot, Time{1});
    return slot;
}

void HostCounts::decrement(Slot slot) {
    for (;;) {
        const rules::HostTable::Entry entry = counts_.entry_at(slot);
        if (entry.expiry == Time{1} ? counts_.erase(entry) : counts_.update(entry, entry.expiry - Time{1}))
            return;
    }
}

}  // namespace sluice::conntrack

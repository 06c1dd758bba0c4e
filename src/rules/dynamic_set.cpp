#include "sluice/rules/dynamic_set.hpp"

#include "sluice/route/prefix_table.hpp"

namespace sluice::rules {

using cache::BurstMask;

DynamicSet::DynamicSet(const std::string& name, const config::DynamicSet& settings, Time now)
    : table_(settings.max, "the dynamic set " + quote(name)), ipv6_(table_.slots()) {
    reset(settings, now);
}

[[gnu::flatten]] BurstMask DynamicSet::find(const packet::Summary* packets, BurstMask mask, config::Side side,
                                            Time now) const {
    BurstMask found = 0;
    const auto search = [&](const Lengths& lengths, BurstMask of_family) {
        for (unsigned word = 0; word < lengths.size() && of_family != 0; ++word) {
            cache::for_each_packet(lengths[word], [&](unsigned bit) {
                cache::for_each_packet(of_family & ~found, [&](std::size_t i) {
                    if (table_.find(table_.key_of(packets[i].key, side, 64 * word + bit), now))
                        found |= cache::bit_of(i);
                });
            });
        }
    };
    const BurstMask ipv6 =
        mask & route::ipv6_packets({packets, static_cast<std::size_t>(std::bit_width(mask))});
    search(lengths_[0], mask & ~ipv6);
    search(lengths_[1], ipv6);
    return found;
}

bool DynamicSet::add(const packet::Prefix& prefix, Time expiry, Time now, IfPresent if_present) {
    const HostTable::Key key = table_.key_of(prefix);
    while (const std::optional<HostTable::Entry> entry = table_.find(key)) {
        // A flood renews its entry with each packet. Skipping tiny steps spares the other workers' caches.
        constexpr std::chrono::milliseconds slack{1};
        if (if_present == IfPresent::extend && entry->expiry > std::max(now, expiry - slack)) return true;
        if (table_.update(*entry, expiry)) return true;
    }
    const std::optional<HostTable::Slot> slot = table_.reserve(key, now);
    if (!slot) return false;
    if (prefix.address.family == packet::Family::ipv6) {
        Ipv6Prefix& stored = ipv6_[static_cast<std::size_t>(*slot)];
        const packet::AddressBits bits = bits_of(prefix.address);
        stored[0] = bits >> 64;
        stored[1] = bits;
        stored[2] = prefix.length;
    }
    table_.publish(*slot, expiry);
    std::atomic<std::uint64_t>& lengths =
        lengths_[static_cast<std::size_t>(prefix.address.family)][prefix.length / 64];
    if (const std::uint64_t bit = std::uint64_t{1} << prefix.length % 64; (lengths & bit) == 0)
        lengths |= bit;
    return true;
}

bool DynamicSet::remove(const packet::Prefix& prefix, Time now) {
    bool was_there = false;
    while (const std::optional<HostTable::Entry> entry = table_.find(table_.key_of(prefix)))
        was_there |= table_.erase(*entry) && entry->expiry > now;
    return was_there;
}

// The lengths go first, so that an entry which is added meanwhile either is removed or keeps its length.
void DynamicSet::clear() {
    for (Lengths& of_family : lengths_) std::ranges::fill(of_family, 0);
    for (std::uint32_t at = 0; at < table_.slots(); ++at) {
        HostTable::Entry entry = table_.entry_at(HostTable::Slot{at});
        while (entry.expiry != Time{} && !table_.erase(entry)) entry = table_.entry_at(entry.slot);
    }
}

void DynamicSet::reset(const config::DynamicSet& settings, Time now) {
    if (table_.size() != 0) clear();
    if (!settings.initial) return;
    for (const auto& [prefix, timeout] : *settings.initial)
        add(prefix, expiry_for(timeout.value_or(settings.timeout), now), now, IfPresent::extend);
}

std::size_t DynamicSet::sweep(Time now) {
    table_.sweep(now);
    return table_.size();
}

void DynamicSet::for_each(Time now, const std::function<void(const packet::Prefix&, Time)>& visit) const {
    for (std::uint32_t at = 0; at < table_.slots(); ++at) {
        const auto [slot, expiry] = table_.entry_at(HostTable::Slot{at});
        if (expiry <= now) continue;
        const HostTable::Key key = table_.key_at(slot);
        std::optional<packet::Prefix> prefix = HostTable::ipv4_prefix(key);
        if (!prefix) {
            const Ipv6Prefix& stored = ipv6_[at];
            prefix = {
                packet::address_of(packet::Family::ipv6, packet::AddressBits{stored[0]} << 64 | stored[1]),
                static_cast<std::uint8_t>(stored[2])};
        }
        // The key differs if another thread has reused the slot meanwhile.
        if (table_.key_of(*prefix) == key) visit(*prefix, expiry);
    }
}

}  // namespace sluice::rules

#include "sluice/rules/host_table.hpp"

#include "sluice/os/random.hpp"
#include "sluice/packet/hash.hpp"

namespace sluice::rules {
namespace {

constexpr std::uint64_t hashed_key = std::uint64_t{1} << 63;

/// Enough buckets of seven slots that the table is at most half full.
std::size_t homes_for(std::size_t max, const std::string& what) {
    constexpr std::size_t bytes_for_each = 40;
    os::require_memory(max * bytes_for_each, what);
    return max * 2 / 7 + 1;
}

}  // namespace

HostTable::HostTable(std::size_t max, const std::string& what)
    : max_(max),
      homes_(homes_for(max, what)),
      seed_(os::secret_seed()),
      tags_(homes_ + max_probes),
      cells_(tags_.size() * bucket_stride) {
    tags_.populate(0, tags_.size());
    cells_.populate(0, cells_.size());
}

HostTable::Key HostTable::key_of(const packet::Prefix& prefix) const {
    if (prefix.address.family == packet::Family::ipv4)
        return ipv4_key(packet::load<std::uint32_t>(prefix.address.bytes.data()), prefix.length);
    const packet::IpAddress first = config::range_of(prefix).low;
    const auto flow = packet::FlowKey::of(first, {first.family}, packet::Protocol::udp, prefix.length);
    return Key{packet::keyed_hash(flow, seed_) | hashed_key};
}

std::optional<packet::Prefix> HostTable::ipv4_prefix(Key key) {
    const auto bits = static_cast<std::uint64_t>(key);
    if (bits >= hashed_key) return std::nullopt;
    return packet::Prefix{packet::IpAddress::ipv4(__builtin_bswap32(bits)),
                          static_cast<std::uint8_t>(bits >> 32)};
}

// The thread that zeroes the expiry owns the slot until it clears the tag.
bool HostTable::erase(Entry entry) {
    if (entry.expiry == Time{} || !update(entry, {})) return false;
    const auto at = static_cast<std::size_t>(entry.slot);
    for (std::size_t bucket = place_of(key_at(entry.slot)).home; bucket != at / bucket_stride; ++bucket)
        tags_[bucket] -= one_overflow;
    tags_[at / bucket_stride] &= ~(std::uint64_t{0xff} << at % bucket_stride * 8);
    --size_;
    return true;
}

std::optional<HostTable::Slot> HostTable::reserve(Key key, Time now) {
    const auto [home, tag] = place_of(key);
    if (size_.load(std::memory_order_relaxed) >= max_ / 2) {
        // The hand passes the whole table while it takes a seventh of `max` more entries. It skips empty
        // buckets, of which a small table has many.
        sweep_bucket(home, now);
        std::size_t hand = sweep_hand_.load(std::memory_order_relaxed);
        for (std::size_t steps = 0, swept = 0; swept < 2 && steps < 2 * max_probes; ++steps) {
            if (++hand == tags_.size()) hand = 0;
            if (tags_[hand].load(std::memory_order_relaxed) % one_overflow == 0) continue;
            sweep_bucket(hand, now);
            ++swept;
        }
        sweep_hand_.store(hand, std::memory_order_relaxed);
    }
    if (size_.load(std::memory_order_relaxed) >= max_) return std::nullopt;
    for (std::size_t bucket = home, end = size_++ < max_ ? home + max_probes : home; bucket < end; ++bucket) {
        for (std::uint64_t tags = tags_[bucket]; bytes_equal(tags, 0) != 0;) {
            const unsigned byte = std::countr_zero(bytes_equal(tags, 0)) / 8;
            if (!tags_[bucket].compare_exchange_weak(tags, tags | tag << byte * 8)) continue;
            for (std::size_t passed = home; passed < bucket; ++passed) tags_[passed] += one_overflow;
            cells_[bucket * bucket_stride + byte].key.store(key, std::memory_order_relaxed);
            return static_cast<Slot>(bucket * bucket_stride + byte);
        }
    }
    --size_;
    return std::nullopt;
}

void HostTable::sweep_bucket(std::size_t bucket, Time now) {
    for (std::size_t at = bucket * bucket_stride; at < bucket * bucket_stride + slots_in_bucket; ++at)
        if (const Entry entry = entry_at(static_cast<Slot>(at)); entry.expiry <= now) erase(entry);
}

void HostTable::sweep(Time now) {
    for (std::size_t bucket = 0; bucket < tags_.size(); ++bucket) sweep_bucket(bucket, now);
}

}  // namespace sluice::rules

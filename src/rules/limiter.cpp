#include "sluice/rules/limiter.hpp"

#include <cmath>

namespace sluice::rules {
namespace {

using cache::BurstMask;

/// It is odd, and every time at which a bucket is full is even. So an odd expiry marks a host that has sent
/// before, and includes this time.
constexpr Time linger = std::chrono::minutes{1} + Time{1};

/// A packet's time is made even here, so that no later rounding costs a burst its last packet.
double nanoseconds_for_one(const config::Rate& rate) {
    const double exact = 1e9 / rate.per_second;
    return rate.unit == config::Rate::Unit::bytes ? exact : 2 * std::max(1.0, std::round(exact / 2));
}

}  // namespace

Limiter::Limiter(const config::Limit& limit)
    : shared_(limit.rate),
      limit_(limit),
      nanoseconds_each_(nanoseconds_for_one(limit.rate)),
      depth_(time_for(limit.rate.burst)),
      worst_backlog_(depth_ + std::chrono::seconds{1} +
                     time_for(limit.rate.unit == config::Rate::Unit::bytes ? RateLimiter::credit : 1)) {
    if (limit.per) hosts_.emplace(limit.max_hosts, "a limit's buckets");
}

[[gnu::flatten]] Limiter::Result Limiter::take(Time now, const packet::Summary* packets, BurstMask mask,
                                               bool is_alone) {
    if (!hosts_) return {take_shared(now, packets, mask)};
    std::array<HostTable::Key, cache::max_burst> keys;
    cache::for_each_packet(mask, [&](std::size_t i) {
        hosts_->prefetch(keys[i] = hosts_->key_of(packets[i].key, *limit_.per));
    });
    Result result{mask};
    const bool in_bytes = rate().unit == config::Rate::Unit::bytes;
    cache::for_each_packet(mask, [&](std::size_t i) {
        const Time cost = time_for(in_bytes ? packets[i].ip_length : 1);
        // A packet that is larger than the bucket passes when that is full, and leaves a debt.
        const Charge made = charge(keys[i], now, cost, std::max(depth_ - cost, Time{}), is_alone);
        if (made == Charge::refused) result.within &= ~cache::bit_of(i);
        if (made == Charge::no_room) result.without_room |= cache::bit_of(i);
    });
    return result;
}

BurstMask Limiter::take_shared(Time now, const packet::Summary* packets, BurstMask mask) {
    std::uint64_t bytes = 0;
    if (rate().unit == config::Rate::Unit::bytes)
        cache::for_each_packet(mask, [&](std::size_t i) { bytes += packets[i].ip_length; });
    if (shared_.take_all(now, std::popcount(mask), bytes)) return mask;
    BurstMask within = 0;
    cache::for_each_packet(
        mask, [&](std::size_t i) { within |= BurstMask{shared_.take(now, packets[i].ip_length)} << i; });
    return within;
}

bool Limiter::take_on_credit(Time now, const packet::FlowKey& flow, std::uint32_t bytes) {
    if (!hosts_ || rate().unit != config::Rate::Unit::bytes) return shared_.take_on_credit(now, bytes);
    return charge(hosts_->key_of(flow, *limit_.per), now, time_for(bytes),
                  depth_ + time_for(RateLimiter::credit - bytes), false) != Charge::refused;
}

Limiter::Charge Limiter::charge(HostTable::Key host, Time now, Time cost, Time most_backlog, bool is_alone) {
    const auto even = [](Time time) { return Time{time.count() & ~1}; };
    now = even(now);
    cost = std::max(even(cost), Time{2});
    while (const std::optional<HostTable::Entry> entry = hosts_->find(host)) {
        const Time full_at = entry->expiry - entry->expiry.count() % 2 * linger;
        const Time backlog = full_at - now > worst_backlog_ ? Time{} : std::max(full_at - now, Time{});
        if (backlog > most_backlog) return Charge::refused;
        const Time expiry = now + backlog + cost + linger;
        if (is_alone) hosts_->overwrite(entry->slot, expiry);
        if (is_alone || hosts_->update(*entry, expiry)) return Charge::made;
    }
    return charge_first(host, now, cost);
}

[[gnu::noinline]] Limiter::Charge Limiter::charge_first(HostTable::Key host, Time now, Time cost) {
    const std::optional<HostTable::Slot> slot = hosts_->reserve(host, now);
    if (slot) hosts_->publish(*slot, now + cost);
    return slot ? Charge::made : Charge::no_room;
}

}  // namespace sluice::rules

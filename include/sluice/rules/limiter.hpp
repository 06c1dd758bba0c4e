#pragma once

#include "sluice/cache/burst_mask.hpp"
#include "sluice/rules/host_table.hpp"
#include "sluice/rules/rate_limiter.hpp"

namespace sluice::rules {

/// The state of a rule's limit: one token bucket, or with `per` a bucket for each host. All workers share it.
///
/// A host's bucket is a single number, the time at which it will be full again (the generic cell rate
/// algorithm). A full bucket need not be stored, so that time is also when its entry expires. But a host that
/// has sent more than one packet keeps its entry for a minute longer, so that a flood of spoofed sources
/// cannot take its place. A host that finds no room is within the limit.
class Limiter {
public:
    /// Throws OutOfMemory.
    explicit Limiter(const config::Limit& limit);

    [[nodiscard]] const config::Rate& rate() const { return limit_.rate; }
    /// Whether a rule with that limit can go on with this state.
    [[nodiscard]] bool serves(const config::Limit& limit) const {
        return limit.rate == limit_.rate && limit.per == limit_.per && limit.max_hosts == limit_.max_hosts;
    }

    struct Result {
        cache::BurstMask within = 0;        ///< These packets have been charged.
        cache::BurstMask without_room = 0;  ///< These are within the limit only because the table is full.
    };
    /// `is_alone` promises that no other thread uses the limiter, which spares each packet a locked
    /// instruction.
    Result take(Time now, const packet::Summary* packets, cache::BurstMask mask, bool is_alone = false);
    /// See RateLimiter::take_on_credit(). `flow` is the key of the datagram's first fragment.
    bool take_on_credit(Time now, const packet::FlowKey& flow, std::uint32_t bytes);

private:
    enum class Charge : std::uint8_t { made, refused, no_room };

    cache::BurstMask take_shared(Time now, const packet::Summary* packets, cache::BurstMask mask);
    /// Charges a host's bucket, if that lacks tokens for no longer than `most_backlog`.
    Charge charge(HostTable::Key host, Time now, Time cost, Time most_backlog, bool is_alone);
    Charge charge_first(HostTable::Key host, Time now, Time cost);
    /// How long the rate takes to earn so many packets or bytes.
    [[nodiscard]] Time time_for(double tokens) const {
        constexpr double longest = 0x1p60;
        return Time{static_cast<std::int64_t>(std::min(tokens * nanoseconds_each_ + 0.5, longest))};
    }

    RateLimiter shared_;
    config::Limit limit_;
    double nanoseconds_each_;
    Time depth_;          ///< How long an empty bucket takes to fill.
    Time worst_backlog_;  ///< A longer backlog means that the clock of a capture has stepped back.
    std::optional<HostTable> hosts_;
};

}  // namespace sluice::rules

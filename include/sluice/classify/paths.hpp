#pragma once

#include <optional>
#include <span>
#include <vector>

#include "sluice/classify/verdict.hpp"
#include "sluice/config/config.hpp"

namespace sluice::classify {

struct NextHop {
    packet::InterfaceId interface{};
    /// Unset where the packet's own destination is on the link.
    std::optional<packet::IpAddress> gateway;

    auto operator<=>(const NextHop&) const = default;
};

/// Turns route targets into next hops, given the links that are down.
///
/// Among equal-cost paths a flow takes the live one that scores highest with it (rendezvous hashing), so a
/// path that goes or comes moves its own flows and no others.
class Paths {
public:
    /// Throws config::InputError if there are more next hops than a HopId can number.
    explicit Paths(std::span<const config::RouteTarget> targets);

    /// From now on these interfaces, and no others, are down.
    void set_links_down(std::span<const packet::InterfaceId> down);

    /// Sets the fate and the hop of a flow that is sent to the target at this position.
    void choose(std::uint32_t target, const packet::FlowKey& key, Verdict& verdict) const {
        const Choice& choice = choices_[target];
        verdict.fate = choice.fate;
        verdict.hop = choice.live > 1 ? best_member(choice, key) : choice.hop;
    }

    [[nodiscard]] const std::vector<NextHop>& next_hops() const { return hops_; }

private:
    struct Member {
        std::uint64_t salt;
        HopId hop;
    };

    /// A target's part of `members_`, with the live ones first.
    struct Choice {
        std::uint32_t first = 0;
        std::uint32_t count = 0;
        std::uint32_t live = 0;
        HopId hop{};  ///< Of the first live member.
        packet::Fate fate{};
    };

    [[nodiscard]] HopId best_member(const Choice& choice, const packet::FlowKey& key) const;

    std::vector<NextHop> hops_;
    std::vector<Member> members_;
    std::vector<Choice> choices_;
};

}  // namespace sluice::classify

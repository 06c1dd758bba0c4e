#pragma once

#include <optional>
#include <set>
#include <span>
#include <vector>

#include "sluice/config/config.hpp"
#include "sluice/packet/fate.hpp"
#include "sluice/route/outages.hpp"

namespace sluice::route {

/// An index into NextHopGroups::next_hops().
enum class HopId : std::uint16_t {};

struct NextHop {
    packet::InterfaceId interface{};
    /// Unset where the packet's own destination is on the link.
    std::optional<packet::IpAddress> gateway;
    std::optional<std::uint16_t> mtu;  ///< The route's own, if it has one.

    auto operator<=>(const NextHop&) const = default;
};

/// A route's target, with the one that takes over while none of its paths works.
struct BackedTarget {
    config::RouteTarget target;
    std::optional<std::uint32_t> backup;  ///< Another position in the same list. Backups never loop.
    /// What the sender is told if the target has no path. Unset for a blackhole.
    std::optional<packet::Rejection> rejection;
    std::optional<std::uint16_t> mtu;
    std::uint32_t metric = 0;  ///< Set only in a LiveFib, which compares the config's routes with Linux's.
    /// In place of `backup`: the next best of Linux's routes, if it must not take over from this one.
    std::optional<std::uint32_t> barred_backup;

    auto operator<=>(const BackedTarget&) const = default;
};

/// Turns route targets into next hops, given the links that are down and the gateways that are silent.
///
/// Among equal-cost paths a flow takes the live one that scores highest with it (rendezvous hashing), so a
/// path that goes or comes moves its own flows and no others.
class NextHopGroups {
public:
    static constexpr std::size_t max_next_hops = 65535;

    /// Each of `earlier` that is still in use keeps its HopId. Paths to the next hops beyond max_next_hops
    /// are left out.
    explicit NextHopGroups(std::span<const BackedTarget> targets, std::span<const NextHop> earlier = {});

    /// Replaces the outages. A target keeps its silent gateways if neither it nor a backup has a better path.
    void set_outages(const Outages& outages);

    struct Selection {
        packet::Fate fate;
        HopId hop;  ///< With Fate::forward only.
    };

    /// Where a flow goes that is sent to the target at this position.
    [[nodiscard]] Selection select(std::uint32_t target, const packet::FlowKey& key) const {
        const LivePaths& paths = live_[target];
        return {paths.fate, paths.count > 1 ? best_member(paths, key) : paths.hop};
    }

    /// The best path by one interface among these targets and their backups, even if that path is down.
    [[nodiscard]] std::optional<HopId> select_on(packet::InterfaceId out,
                                                 std::span<const std::uint32_t> targets,
                                                 const packet::FlowKey& key) const;
    /// Calls `visit` with the HopId of each path of a target and of its backups.
    void for_each_path(std::uint32_t target, auto visit) const {
        for (std::optional at{target}; at; at = groups_[*at].backup)
            for (const Member& member : members_of(groups_[*at])) visit(member.hop);
    }
    [[nodiscard]] Health health(HopId hop) const { return health_[static_cast<std::size_t>(hop)]; }
    [[nodiscard]] const NextHop& next_hop(HopId hop) const { return hops_[static_cast<std::size_t>(hop)]; }

    /// The hop of a target that has just one live path.
    [[nodiscard]] std::optional<HopId> sole_hop(std::uint32_t target) const {
        return live_[target].count == 1 ? std::optional{live_[target].hop} : std::nullopt;
    }

    /// Whether any live path of the target leaves by `in`.
    [[nodiscard]] config::ReversePath reverse_path(std::uint32_t target, packet::InterfaceId in) const {
        const LivePaths& paths = live_[target];
        for (const Member& member : std::span(members_).subspan(paths.first, paths.count))
            if (hops_[static_cast<std::size_t>(member.hop)].interface == in)
                return config::ReversePath::by_ingress;
        return paths.count != 0 ? config::ReversePath::elsewhere : config::ReversePath::none;
    }

    /// What the sender is told about a packet that select() gives Fate::no_route.
    [[nodiscard]] packet::Rejection rejection(std::uint32_t target) const { return live_[target].rejection; }

    [[nodiscard]] const std::vector<NextHop>& next_hops() const { return hops_; }
    /// How many more next hops the targets name than next_hops() has room for.
    [[nodiscard]] std::size_t hops_left_out() const { return hops_left_out_; }
    /// Those of next_hops() that are in use and have a gateway.
    [[nodiscard]] std::set<config::OnLink> gateways() const;
    /// Whether any target has several paths.
    [[nodiscard]] bool has_multipath() const { return multipath_; }

private:
    struct Member {
        std::uint64_t salt;
        HopId hop;
    };

    /// A target's part of `members_`, sorted by their health.
    struct Group {
        std::uint32_t first = 0;
        std::uint32_t count = 0;
        std::optional<std::uint32_t> backup;
        std::optional<packet::Rejection> rejection;
    };

    /// The part of `members_` that a target uses now, which may be its backup's.
    struct LivePaths {
        std::uint32_t first = 0;
        std::uint32_t count = 0;
        HopId hop{};  ///< Of the first.
        packet::Fate fate{};
        packet::Rejection rejection{};
    };

    [[nodiscard]] std::span<const Member> members_of(const Group& group) const {
        return std::span{members_}.subspan(group.first, group.count);
    }
    /// What each target would use if no path could be in a worse state than `worst`.
    [[nodiscard]] std::vector<LivePaths> paths_up_to(Health worst) const;
    [[nodiscard]] HopId best_member(const LivePaths& paths, const packet::FlowKey& key) const;

    std::vector<NextHop> hops_;
    std::vector<Health> health_;  ///< By HopId.
    std::vector<Member> members_;
    std::vector<Group> groups_;
    std::vector<LivePaths> live_;
    std::size_t hops_left_out_ = 0;
    bool multipath_ = false;
};

}  // namespace sluice::route

#pragma once

#include <map>
#include <utility>

#include "sluice/route/changes.hpp"
#include "sluice/route/fib.hpp"
#include "sluice/route/trie.hpp"

namespace sluice::route {

/// What a prefix that comes from outside the config now leads to.
struct LearntRoute {
    packet::Prefix prefix;
    /// Fib::own, or Fib::first_target plus a position among the learnt targets. Unset if it is withdrawn.
    std::optional<std::uint32_t> code;
};

/// The config's routes and learnt ones, in tables that change while lcores read them. Of equal prefixes an
/// own address wins, and then the config's route, or with `kernel.compare_metrics` the lower metric. One
/// thread at a time may use it.
class LiveFib {
public:
    /// It starts with what `previous`, if any, has learnt. Call compare_metrics() next. Throws OutOfMemory.
    LiveFib(const config::Config& config, const LiveFib* previous);

    [[nodiscard]] bool is_compatible(const config::Config& config) const {
        return compares_metrics_ == config.compares_metrics() && same_routes(routes_, config.routes);
    }

    /// A view follows each later set(). So before a route names a target, every reader's view must have it.
    [[nodiscard]] std::shared_ptr<const Fib> view(std::span<const BackedTarget> learnt,
                                                  Fib::Addresses addresses,
                                                  std::vector<packet::IpAddress> deprecated = {}) const;

    /// Adds the destinations that it changes to `changes`. After OutOfMemory it may be called again.
    void set(const LearntRoute& route, Changes& changes);
    /// Calls set() for each route, in an order in which every address goes straight from its old route to its
    /// final one. A prefix that occurs twice must have the same code both times.
    void set_all(std::vector<LearntRoute> routes, Changes& changes);
    /// Compares the metrics again for each prefix that both the config and Linux have. Call it whenever the
    /// learnt targets or the outages have changed. A route without a working path loses, unless it is Linux's
    /// route into a tunnel, whose packets must not leave unencrypted.
    void compare_metrics(std::span<const BackedTarget> learnt, const Outages& outages, Changes& changes);
    /// Whether a new view would have other Fib::Alternatives than one from before the last call.
    bool take_alternatives_change() { return std::exchange(alternatives_changed_, false); }
    /// Returns each prefix for which the config's route is used although Linux has one with a lower metric,
    /// if that has begun since the last call.
    std::vector<packet::Prefix> take_hidden() { return std::exchange(hidden_, {}); }
    /// See Trie::reclaim().
    void reclaim();

private:
    using Code = std::optional<std::uint32_t>;
    struct Sources {
        Code fixed, learnt;
        bool learnt_is_lower = false;  ///< It has both routes, and the learnt one has the lower metric.
    };
    struct Node;
    using Entry = std::pair<const BitPrefix, Node>;
    struct Node {
        Sources sources;
        const Entry* parent = nullptr;  ///< The longest prefix around this one, other than the default route.
    };
    using Prefixes = std::map<BitPrefix, Node>;
    struct Table {
        std::vector<PrefixValue> reserved;
        Prefixes prefixes;
        std::shared_ptr<Trie<std::uint32_t>> trie;
    };

    /// What a target competes with. While none of its own paths works, that is its backup's.
    struct Standing {
        std::uint64_t metric = 0;
        std::optional<Health> health;  ///< Of its best path. Unset if it has none, as a blackhole.
    };

    static std::vector<Standing> standings_of(std::span<const BackedTarget> targets, const Outages& outages,
                                              std::span<const packet::InterfaceId> tunnels = {});
    [[nodiscard]] Fib::Alternatives alternatives(std::span<const BackedTarget> learnt) const;
    [[nodiscard]] bool is_lower(std::uint32_t learnt, std::uint32_t fixed) const;
    [[nodiscard]] Code code_of(const Sources& sources) const;
    /// Its own, or else its parent's.
    [[nodiscard]] Code code_in_force(const Node& node) const;
    /// The parent that `prefix` has or would have. `next` is its lower bound.
    static const Entry* parent_of(const Prefixes& prefixes, Prefixes::const_iterator next,
                                  const BitPrefix& prefix);

    std::vector<std::shared_ptr<const config::RouteList>> routes_;
    bool compares_metrics_;
    std::vector<packet::InterfaceId> tunnels_;
    std::vector<BackedTarget> fixed_targets_;
    bool alternatives_changed_ = false;
    std::vector<Standing> fixed_standings_, learnt_standings_;
    std::map<packet::Prefix, std::uint32_t> contested_;  ///< The learnt codes of the config's prefixes.
    std::vector<packet::Prefix> hidden_;
    std::array<Table, 2> tables_;  ///< By family.
};

}  // namespace sluice::route

#pragma once

#include <deque>
#include <map>
#include <set>

#include "sluice/kernel/messages.hpp"
#include "sluice/route/listing.hpp"
#include "sluice/route/live_fib.hpp"
#include "sluice/route/route_finder.hpp"

namespace sluice::kernel {

/// A device of Linux's, as routes need to know it.
struct Device {
    std::string name;
    std::optional<packet::InterfaceId> interface;  ///< For a tap, or a macvlan on one.
    bool enabled = false;

    bool operator==(const Device&) const = default;
};
using Devices = std::map<DeviceIndex, Device>;

/// Linux's routes and nexthop objects, and what a route::LiveFib is yet to be told of them.
///
/// Routes that forward alike share a target, whose number stays. So a change to a nexthop object or a device
/// alters a few targets, however many routes use them.
class RouteMirror {
public:
    using Key = std::pair<packet::Prefix, std::uint32_t>;  ///< With the metric.

    /// These two return false if Linux may have done more than it said, which a dump will show.
    bool apply(const Route& route, bool is_removal);
    bool apply(const Nexthop& nexthop, bool is_removal);
    void set_devices(Devices devices);
    /// Between these two come all routes and objects. What does not come is removed.
    void begin_dump();
    void end_dump();

    struct Batch {
        std::vector<route::LearntRoute> routes;
        std::size_t taken = 0;  ///< How much of the backlog it covers.
        bool has_new_targets = false;
        bool has_altered_targets = false;  ///< Then flows whose route stayed may have another next hop.
    };
    /// The oldest changes. They come again until finish_batch().
    Batch begin_batch(std::size_t most);
    /// Call once the batch is in force, and the verdicts that it changed are out of use.
    void finish_batch(const Batch& batch);
    [[nodiscard]] const std::vector<route::BackedTarget>& targets() const { return resolved_; }
    [[nodiscard]] std::size_t backlog() const { return changed_.size(); }

    /// Of the main table, but for installed().
    [[nodiscard]] std::size_t size() const { return main_routes_; }
    void list(route::Listing& listing) const;
    /// The main table's routes, for a route::RouteFinder. The function refers to this mirror.
    [[nodiscard]] route::LearntRoutes learnt() const;
    /// The copies of the config's routes.
    [[nodiscard]] const std::set<Key>& installed() const { return installed_; }

private:
    using Uses = std::map<Forwarding, std::size_t>;
    struct Stored {
        Uses::iterator forwarding;
        std::uint32_t dump = 0;  ///< The last one that it was in, or came after.
    };
    using Routes = std::multimap<Key, Stored>;
    struct Target {
        const Uses::value_type* forwarding = nullptr;
        std::optional<std::uint32_t> backup;

        auto operator<=>(const Target&) const = default;
    };
    struct Change {
        packet::Prefix prefix;
        bool is_withdrawal = false;  ///< It removed the prefix's last route.
    };

    bool add(const Route& route, Routes::iterator first, Routes::iterator end);
    void remove(const Route& route, Routes::iterator first, Routes::iterator end);
    void insert(Routes::iterator before, const Key& key, const Forwarding& forwarding);
    Routes::iterator erase(Routes::iterator route);

    std::optional<std::uint32_t> code_of(const packet::Prefix& prefix);
    std::uint32_t number_of(const Target& target);
    void free_unused_targets();
    /// With nexthop objects looked up. Unset for a blackhole.
    [[nodiscard]] std::optional<std::vector<Path>> paths_of(const Forwarding& forwarding) const;
    [[nodiscard]] route::BackedTarget resolve(const Target& target) const;

    Routes routes_;
    Uses uses_;
    std::map<NexthopId, Nexthop> nexthops_;
    Devices devices_;
    std::set<Key> installed_;
    std::size_t main_routes_ = 0;
    std::uint32_t dump_ = 0;
    bool in_dump_ = false;

    std::deque<Change> changed_;
    std::map<Target, std::uint32_t> numbers_;
    std::vector<route::BackedTarget> resolved_;  ///< By number.
    std::vector<std::uint32_t> free_numbers_;
    bool may_have_altered_ = false;
    bool may_have_unused_ = false;
    bool has_new_ = false;
    bool has_altered_ = false;
};

}  // namespace sluice::kernel

#pragma once

#include <array>
#include <deque>
#include <map>
#include <ranges>

#include "sluice/kernel/messages.hpp"
#include "sluice/route/listing.hpp"
#include "sluice/route/live_fib.hpp"
#include "sluice/route/route_finder.hpp"

namespace sluice::kernel {

/// A device of Linux's, as routes need to know it.
struct Device {
    std::string name;
    std::optional<packet::InterfaceId>
        interface;  ///< For a tap or a `kernel:NAME` device, or a macvlan on one.
    bool enabled = false;
    bool is_tunnel = false;  ///< Whether `interface` is a `kernel:NAME` one.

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
    void clear_nexthops();

    /// Between these two come the routes of one family, as Linux lists them. A route may come twice.
    void begin_dump(packet::Family family);
    void end_dump() { in_dump_ = false; }
    /// Removes the family's routes that were not in its dump, and have not been announced since.
    void sweep(packet::Family family);
    /// Whether Linux may alter an IPv6 route at any time, unannounced. See Route::is_volatile.
    [[nodiscard]] bool has_volatile_routes() const { return volatile_for_ != 0; }
    [[nodiscard]] bool has_dead_paths() const;

    struct Batch {
        std::vector<route::LearntRoute> routes;
        std::size_t taken = 0;             ///< How much of the backlog it covers.
        bool has_other_targets = false;    ///< Some have come or gone.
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
    /// Adds the main table's routes, until the listing has about `most`.
    void list(route::Listing& listing, std::size_t most) const;
    /// The main table's routes, for a route::RouteFinder. The function refers to this mirror.
    [[nodiscard]] route::LearntRoutes learnt() const;
    /// The copies of the config's routes.
    [[nodiscard]] auto installed() const { return std::views::keys(installed_); }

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
        bool is_withdrawal = false;  ///< It removed the prefix's last route that was alive.
    };

    /// The routes of the same table, prefix and metric, in Linux's order.
    std::vector<Routes::iterator> rivals_of(const Route& route);
    bool add(const Route& route);
    void add_from_dump(const Route& route);
    bool remove(const Route& route);
    void insert(Routes::iterator before, const packet::Prefix& prefix, const Forwarding& forwarding);
    Routes::iterator erase(Routes::iterator route);
    [[nodiscard]] std::uint32_t dump_of(packet::Family family) const {
        return dumps_.at(static_cast<std::size_t>(family));
    }

    /// The prefix's routes that are alive, in the order in which Linux prefers them.
    [[nodiscard]] std::vector<const Uses::value_type*> ranked(const packet::Prefix& prefix) const;
    std::optional<std::uint32_t> code_of(const packet::Prefix& prefix);
    std::uint32_t number_of(const Target& target);
    void free_unused_targets();
    /// With nexthop objects looked up. Unset for a blackhole.
    [[nodiscard]] std::optional<std::vector<Path>> paths_of(const Forwarding& forwarding) const;
    [[nodiscard]] route::BackedTarget resolve(const Target& target) const;
    [[nodiscard]] route::Listing::Path listed(const Path& path) const;
    [[nodiscard]] route::Listing::Target listed(const Forwarding& forwarding) const;

    Routes routes_;
    Uses uses_;
    std::map<NexthopId, Nexthop> nexthops_;
    Devices devices_;
    std::map<Key, std::uint32_t> installed_;  ///< With the last dump, as in Stored.
    std::size_t main_routes_ = 0;
    std::array<std::uint32_t, 2> dumps_{};  ///< How many have begun, by family.
    unsigned volatile_for_ = 0;             ///< Counts IPv6 dumps down from the last volatile route.
    bool in_dump_ = false;
    std::optional<std::pair<Key, bool>> last_dumped_;  ///< With whether it was in the local table.
    /// Some releases of Linux leave out of a dump a route that stands between two paths of an IPv6 multipath
    /// route of its metric. This is set once that may have happened, since such a route appears unannounced
    /// when those paths go.
    bool may_hide_routes_ = false;

    std::deque<Change> changed_;
    std::map<Target, std::uint32_t> numbers_;
    std::vector<route::BackedTarget> resolved_;  ///< By number.
    std::vector<std::uint32_t> free_numbers_;
    bool may_have_altered_ = false;
    bool may_have_unused_ = false;
    bool has_other_ = false;
    bool has_altered_ = false;
};

}  // namespace sluice::kernel

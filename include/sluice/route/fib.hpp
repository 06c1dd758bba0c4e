#pragma once

#include <algorithm>
#include <array>
#include <memory>
#include <set>
#include <span>
#include <utility>
#include <vector>

#include "sluice/config/config.hpp"
#include "sluice/route/next_hop_groups.hpp"
#include "sluice/route/prefix_table.hpp"

namespace sluice::route {

/// All that a destination address decides, in one look-up: the routes, the router's own addresses and the
/// addresses that are never forwarded to.
class Fib {
public:
    /// What find() gives. From `first_target` on, the numbers stand for targets().
    enum Code : std::uint32_t { no_route, own, link_local, martian, first_target };

    /// Each interface's.
    using Addresses = std::vector<std::vector<packet::Prefix>>;

    /// Routes that a look-up may not lead to, and that can matter all the same. Each is a position in
    /// targets().
    struct Alternatives {
        /// By family: the default routes that are no other route's backup, the config's first.
        std::array<std::vector<std::uint32_t>, 2> defaults;
        /// The config's route and Linux's for each prefix where their metrics decide.
        std::set<std::pair<std::uint32_t, std::uint32_t>> rivals;
    };

    /// Throws OutOfMemory.
    explicit Fib(const config::Config& config);
    /// A view of a LiveFib's tables.
    Fib(std::shared_ptr<const PrefixTable> ipv4, std::shared_ptr<const PrefixTable> ipv6,
        std::vector<BackedTarget> targets, Alternatives alternatives, Addresses addresses,
        std::vector<packet::IpAddress> deprecated);

    /// Whether `config` has the same addresses and routes, wherever in its files they stand.
    [[nodiscard]] bool is_compatible(const config::Config& config) const;

    /// Sets codes[i] for at most cache::max_burst packets.
    void find(std::span<const packet::Summary> packets, std::uint32_t* codes) const;
    [[nodiscard]] std::uint32_t find(const packet::FlowKey& key) const {
        const packet::Summary summary{key};
        std::uint32_t code = 0;
        find({&summary, 1}, &code);
        return code;
    }

    /// A link-local address is the router's own only on the interface that has it.
    [[nodiscard]] bool owns_link_local(const packet::FlowKey& key) const;

    [[nodiscard]] const std::vector<BackedTarget>& targets() const { return targets_; }
    [[nodiscard]] const Alternatives& alternatives() const { return alternatives_; }
    [[nodiscard]] std::span<const std::uint32_t> defaults(packet::Family family) const {
        return alternatives_.defaults[static_cast<std::size_t>(family)];
    }
    /// Whether more than one interface has a gateway or a default route.
    [[nodiscard]] bool has_several_uplinks() const { return has_several_uplinks_; }
    [[nodiscard]] const std::vector<packet::Prefix>& addresses(packet::InterfaceId id) const {
        return addresses_[static_cast<std::size_t>(id)];
    }
    [[nodiscard]] const Addresses& addresses() const { return addresses_; }
    /// Whether the address lies in a subnet of that interface.
    [[nodiscard]] bool is_on_subnet(const config::OnLink& at) const {
        return std::ranges::any_of(addresses(at.interface),
                                   [&](const packet::Prefix& each) { return each.contains(at.address); });
    }
    /// Whether the preferred lifetime of an own IPv6 address has run out (RFC 4862 section 5.5.4).
    [[nodiscard]] bool is_deprecated(const packet::IpAddress& address) const {
        return std::ranges::count(deprecated_, address) != 0;
    }

private:
    Addresses addresses_;
    std::vector<packet::IpAddress> deprecated_;
    std::vector<std::shared_ptr<const config::RouteList>> routes_;
    std::vector<BackedTarget> targets_;
    Alternatives alternatives_;
    std::shared_ptr<const PrefixTable> ipv4_, ipv6_;
    bool has_several_uplinks_ = false;
};

/// The prefixes that no route can change. Beside Linux, link-local and broadcast addresses are the router's
/// own.
std::vector<PrefixValue> reserved_prefixes(packet::Family family, const config::Config& config);

/// The sorted prefixes of the config's routes and the reserved ones, with their codes. It adds to `targets`.
std::array<std::vector<PrefixValue>, 2> fixed_prefixes(const config::Config& config,
                                                       std::vector<BackedTarget>& targets);

/// Whether they route alike, wherever in their files they stand.
bool same_routes(std::span<const std::shared_ptr<const config::RouteList>> some,
                 std::span<const std::shared_ptr<const config::RouteList>> others);

}  // namespace sluice::route

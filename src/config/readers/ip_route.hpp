#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "sluice/packet/address.hpp"
#include "sluice/text/lines.hpp"

/// The syntax of what `ip route` and `ip nexthop` print. route_file.cpp gives it a meaning.
namespace sluice::config {

/// The keywords of ip-route(8) and ip-nexthop(8) that take a value and bear on forwarding.
enum class RouteKey : std::uint8_t {
    via,
    dev,
    weight,
    metric,
    scope,
    src,
    pref,
    table,
    from,
    tos,
    nhid,
    group
};

/// A route or a nexthop object, before its devices and gateways are looked up.
struct IpRoute {
    struct Position {
        std::uint32_t line = 0;
        std::uint32_t column = 0;
    };

    struct Path {
        std::optional<packet::IpAddress> gateway;
        Position gateway_at;
        std::string dev;
        Position dev_at;
        bool onlink = false;
        std::uint32_t weight = 1;
        std::optional<std::uint32_t> nhid;  ///< Set for a member of a nexthop group.
    };

    Position start;
    std::optional<std::uint32_t> id;       ///< Set if this is a nexthop object and not a route.
    std::optional<packet::Prefix> prefix;  ///< Unset for `default`.
    std::optional<packet::Family> family;  ///< What the other fields imply, for `default`.
    bool discards = false;
    bool link_scope = false;
    std::optional<std::uint32_t> metric;
    std::optional<std::uint32_t> nhid;
    std::vector<Path> paths;
    std::string_view unsupported;  ///< What kind of route this is, if Sluice has no such kind.

    // These throw InputError without a location.

    /// Returns false if `word` is no route type, by name or by number.
    bool set_type(std::string_view word);
    void set_destination(std::string_view word);
    void set_id(std::string_view word);
    void set(RouteKey key, const text::Word& value);
    void set_encap() { unsupported = "a route that encapsulates"; }
    Path& add_path();
    Path& last_path() { return paths.empty() ? add_path() : paths.back(); }
};

using IpRouteSink = std::function<void(IpRoute&)>;

/// Each passes every route and nexthop object to `take`, in order, and throws InputError naming `file`.
void read_ip_route_text(std::string_view text, const std::string& file, const IpRouteSink& take);
void read_ip_route_json(std::string_view text, const std::string& file, const IpRouteSink& take);

}  // namespace sluice::config

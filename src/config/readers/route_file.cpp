#include "sluice/config/route_file.hpp"

#include <algorithm>
#include <cstring>
#include <map>

#include <fmt/format.h>

#include "ip_route.hpp"
#include "route_formats.hpp"
#include "route_list_builder.hpp"
#include "sluice/config/limits.hpp"
#include "sluice/text/encoding.hpp"

namespace sluice::config {
namespace {

/// Removes the `ESC [ ... m` sequences of `ip -c`.
void strip_colours(std::string& text) {
    std::size_t kept = text.find('\x1b');
    if (kept == std::string::npos) return;
    for (std::size_t i = kept; i < text.size(); ++i) {
        const bool escape = text[i] == '\x1b' && text[i + 1] == '[';
        const std::size_t end = escape ? text.find_first_not_of("0123456789;", i + 2) : std::string::npos;
        if (end != std::string::npos && text[end] == 'm') {
            i = end;
        } else {
            text[kept++] = text[i];
        }
    }
    text.resize(kept);
}

bool is_json(std::string_view text, const std::string& file) {
    text::Lines lines(text, file);
    return lines.next() && (lines.rest().starts_with('[') || lines.rest().starts_with('{'));
}

/// Resolves each route against this router's interfaces. The file may come from a machine with other
/// devices, so a `dev` that is not ours is no error.
class RouteFileReader {
public:
    RouteFileReader(const std::string& file, InterfaceTable links, const RouteDefaults& defaults)
        : file_(file), links_(std::move(links)), defaults_(defaults), builder_(file) {}

    RouteFile read(const std::string& text) && {
        const bool as_json = is_json(text, file_);
        if (!as_json) refuse_text_route_formats(text, file_);
        const auto for_each_route = as_json ? read_ip_route_json : read_ip_route_text;

        // A route may rely on a link route or nexthop object further down, so a first pass collects those.
        // Neither can be written without one of these words, which a long list of bare prefixes lacks.
        if (strcasestr(text.c_str(), "dev") != nullptr || strcasestr(text.c_str(), "scope") != nullptr) {
            for_each_route(text, file_, [&](IpRoute& route) { collect(route); });
            links_ = links_.with_link_routes(link_routes_);
        }
        // Growing by steps would take as long as the parsing. No route is shorter than "::/0".
        const std::size_t lines = std::ranges::count(text, '\n') + 1;
        builder_.reserve(std::min({lines, text.size() / 4, limits::routes}));
        for_each_route(text, file_, [&](IpRoute& route) {
            if (!route.id) apply(route);
        });
        return std::move(*this).finish();
    }

private:
    using Position = IpRoute::Position;

    struct Notice {
        std::string_view kind;
        std::string first;
        std::size_t repeats = 0;
    };

    void collect(IpRoute& route) {
        if (route.id) {
            if (objects_.size() == limits::nexthop_objects)
                fail_at_limit(route, limits::nexthop_objects, "nexthop objects");
            objects_.insert_or_assign(*route.id, route);
        } else if (const auto link = direct_link(route)) {
            if (link_routes_.size() == limits::routes) fail_at_limit(route, limits::routes, "routes");
            link_routes_.push_back({prefix_of(route), *link});
        }
    }

    /// The interface of a route that says that it has no gateway.
    [[nodiscard]] std::optional<packet::InterfaceId> direct_link(const IpRoute& route) const {
        const bool direct =
            route.paths.empty() ? route.link_scope : route.paths.size() == 1 && !route.paths[0].gateway;
        if (!direct || route.discards || !route.unsupported.empty()) return std::nullopt;
        const auto ours = route.paths.empty() ? std::nullopt : links_.find_device(route.paths[0].dev);
        if (ours || !defaults_.target || links_.is_subnet(prefix_of(route))) return ours;
        return defaults_.target->link;
    }

    void apply(IpRoute& route) {
        if (route.unsupported.empty() && !route.discards) expand_nexthop_objects(route);
        if (!route.unsupported.empty())
            return notice(route.start, "skipped {}: Sluice has none", route.unsupported);
        if (route.discards) return add(route, {});
        if (route.paths.empty()) {
            if (defaults_.target) return add(route, *defaults_.target);
            fail(
                route.start,
                "this route has no next hop: add 'via ADDRESS' to the line, or 'via:' to the file's entry in "
                "the config");
        }
        if (std::ranges::none_of(route.paths, [](const auto& path) { return path.gateway.has_value(); }))
            return apply_direct(route);
        apply_gateways(route);
    }

    /// With `nexthop_compat_mode` off, Linux lists a route's `nhid` without the paths that it stands for.
    void expand_nexthop_objects(IpRoute& route) {
        const auto object = [&](std::uint32_t id) -> const IpRoute& {
            const auto found = objects_.find(id);
            if (found == objects_.end()) {
                fail(route.start,
                     fmt::format("nexthop {} is not in this file: add the output of `ip nexthop` "
                                 "to it, with -j if the rest is JSON",
                                 id));
            }
            route.discards |= found->second.discards;
            if (route.unsupported.empty()) route.unsupported = found->second.unsupported;
            return found->second;
        };
        if (route.paths.empty() && route.nhid) {
            if (defaults_.target && !objects_.contains(*route.nhid))
                return notice(route.start,
                              "this route's nexthop is not in the file, so it goes where the entry says");
            route.paths = object(*route.nhid).paths;
            if (!route.family) route.family = packet::Family::ipv4;
        }
        for (IpRoute::Path& path : route.paths) {
            if (!path.nhid) continue;
            const IpRoute& member = object(*path.nhid);
            const std::uint32_t weight = path.weight;
            if (!member.paths.empty()) path = member.paths[0];
            path.weight = weight;
        }
    }

    void apply_direct(const IpRoute& route) {
        // The kernel lists these for every device, and they are never forwarded or are routes already.
        const packet::Prefix prefix = prefix_of(route);
        const packet::IpAddress& address = prefix.address;
        if (address.is_link_local() || address.is_loopback() || address.is_multicast() ||
            links_.is_subnet(prefix))
            return;
        for (const IpRoute::Path& path : route.paths) {
            const auto link = links_.find_device(path.dev);
            if (!link) continue;
            if (route.paths.size() > 1)
                notice(route.start, "of several paths without gateways, only the first is used");
            return add(route, {.link = link});
        }
        apply_foreign(route);
    }

    void apply_gateways(const IpRoute& route) {
        RouteTarget target;
        for (const IpRoute::Path& path : route.paths) {
            try {
                if (const auto gateway = reach_gateway(path)) target.via.push_back(*gateway);
            } catch (const InputError& error) {
                fail(path.gateway_at, error.what());
            }
        }
        if (target.via.empty()) return apply_foreign(route);
        if (target.via.size() < route.paths.size())
            notice(route.start, "left out a path that has no gateway on any interface here");
        if (std::ranges::adjacent_find(route.paths, std::not_equal_to{}, &IpRoute::Path::weight) !=
            route.paths.end())
            notice(route.start, "weights are ignored: the paths share flows equally");
        add(route, target);
    }

    void apply_foreign(const IpRoute& route) {
        const IpRoute::Path& path = route.paths[0];
        const Position place = path.dev.empty() ? route.start : path.dev_at;
        if (!defaults_.target) {
            return notice(place,
                          "skipped a route on '{}', which leads to no interface here: give the file's "
                          "entry a 'via' or 'dev' to keep it",
                          path.dev);
        }
        notice(place, "a route on '{}' leads to no interface here, so it goes where the file's entry says",
               path.dev);
        add(route, *defaults_.target);
    }

    /// Nothing if the path has no gateway, or is on a device of another machine and leads to none here.
    [[nodiscard]] std::optional<OnLink> reach_gateway(const IpRoute::Path& path) const {
        if (!path.gateway) return std::nullopt;
        const packet::IpAddress& gateway = *path.gateway;
        const auto ours = links_.find_device(path.dev);
        const bool foreign = !ours && !path.dev.empty();
        const auto dev = ours ? ours : defaults_.dev;
        const auto subnet = links_.find_subnet(gateway, dev);
        if (foreign && subnet) return links_.on_link(gateway, *subnet);

        const bool any_link = path.onlink || (gateway.is_link_local() && (ours || !subnet));
        if (dev && (any_link || links_.find_link(gateway, dev) == dev)) return links_.on_link(gateway, *dev);
        if (foreign) return std::nullopt;
        // As in Linux, naming a device is not enough to put a gateway on it.
        if (ours && !subnet) {
            throw InputError(
                fmt::format("{0} is on no interface's subnet: correct it, add 'onlink', or add the "
                            "line '{0} dev {1}'",
                            to_string(gateway), printable(path.dev)));
        }
        return links_.reach(gateway, ours);
    }

    /// An IPv6 `default` has an IPv6 gateway or a `pref`. One with no next hop has the family of the entry's.
    [[nodiscard]] packet::Prefix prefix_of(const IpRoute& route) const {
        if (route.prefix) return *route.prefix;
        const bool takes_default =
            route.paths.empty() && !route.discards && defaults_.target && !defaults_.target->via.empty();
        const auto otherwise = takes_default ? defaults_.target->via[0].address.family : packet::Family::ipv4;
        return {.address = {.family = route.family.value_or(otherwise)}};
    }

    void add(const IpRoute& route, const RouteTarget& target) {
        if (builder_.list().routes.size() == limits::routes) fail_at_limit(route, limits::routes, "routes");
        builder_.add(prefix_of(route), target, route.metric.value_or(defaults_.metric), route.start.line);
        if (builder_.list().targets.size() > limits::next_hops)
            fail_at_limit(route, limits::next_hops, "distinct next hops");
    }

    RouteFile finish() && {
        RouteFile file{.list = std::move(builder_).take(), .link_routes = std::move(link_routes_)};
        if (!std::ranges::is_sorted(file.list.routes, {}, &Route::metric))
            std::ranges::stable_sort(file.list.routes, {}, &Route::metric);
        for (const Notice& each : notices_) {
            file.notices.push_back(each.repeats == 0
                                       ? each.first
                                       : fmt::format("{} (and {} more like it)", each.first, each.repeats));
        }
        return file;
    }

    /// Keeps the first notice of each `kind`, a format with at most one `{}`, and counts the rest.
    void notice(Position at, std::string_view kind, std::string_view detail = {}) {
        if (const auto known = std::ranges::find(notices_, kind, &Notice::kind); known != notices_.end()) {
            ++known->repeats;
            return;
        }
        const std::string text = fmt::format(fmt::runtime(kind), printable(detail.substr(0, 64)));
        notices_.push_back({kind, remark_at({file_, at.line, at.column}, text)});
    }

    [[noreturn]] void fail(Position at, const std::string& problem) const {
        throw InputError({file_, at.line, at.column}, problem);
    }

    [[noreturn]] void fail_at_limit(const IpRoute& route, std::size_t limit, std::string_view what) const {
        fail(route.start, fmt::format("more than the limit of {} {}", limit, what));
    }

    const std::string& file_;
    InterfaceTable links_;
    const RouteDefaults& defaults_;
    std::vector<LinkRoute> link_routes_;
    std::map<std::uint32_t, IpRoute> objects_;  ///< Nexthop objects, by id.
    RouteListBuilder builder_;
    std::vector<Notice> notices_;
};

}  // namespace

RouteFile parse_route_file(std::string bytes, const std::string& file, const InterfaceTable& links,
                           const RouteDefaults& defaults) {
    refuse_binary_route_formats(bytes, file);
    std::string text = text::decode_text(std::move(bytes), file, limits::table_file_bytes);
    strip_colours(text);
    return RouteFileReader(file, links, defaults).read(text);
}

}  // namespace sluice::config

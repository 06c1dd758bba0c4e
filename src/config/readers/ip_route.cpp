#include "ip_route.hpp"

#include <algorithm>
#include <limits>
#include <variant>

#include <fmt/format.h>

#include "sluice/config/limits.hpp"
#include "sluice/config/values.hpp"
#include "sluice/text/names.hpp"

namespace sluice::config {
namespace {

using text::equal_ignoring_case;

struct RouteType {
    enum class Effect : std::uint8_t { forward, discard, unsupported };

    std::string_view name;
    std::string_view number;  ///< The kernel's RTN_ value, which `ip -N` prints.
    Effect effect = Effect::unsupported;
};

constexpr RouteType route_types[] = {{"unicast", "1", RouteType::Effect::forward},
                                     {"local", "2"},
                                     {"broadcast", "3"},
                                     {"anycast", "4"},
                                     {"multicast", "5"},
                                     {"blackhole", "6", RouteType::Effect::discard},
                                     {"unreachable", "7", RouteType::Effect::discard},
                                     {"prohibit", "8", RouteType::Effect::discard},
                                     {"throw", "9"},
                                     {"nat", "10"},
                                     {"xresolve", "11"}};

enum class RouteFlag : std::uint8_t { nexthop, onlink, blackhole, encap };

using RouteKeyword = std::variant<RouteKey, RouteFlag>;

constexpr text::Named<RouteKeyword> route_keywords[] = {{"via", RouteKey::via},
                                                        {"dev", RouteKey::dev},
                                                        {"metric", RouteKey::metric},
                                                        {"scope", RouteKey::scope},
                                                        {"src", RouteKey::src},
                                                        {"pref", RouteKey::pref},
                                                        {"nexthop", RouteFlag::nexthop},
                                                        {"weight", RouteKey::weight},
                                                        {"onlink", RouteFlag::onlink},
                                                        {"table", RouteKey::table},
                                                        {"from", RouteKey::from},
                                                        {"tos", RouteKey::tos},
                                                        {"dsfield", RouteKey::tos},
                                                        {"encap", RouteFlag::encap},
                                                        {"nhid", RouteKey::nhid},
                                                        {"group", RouteKey::group},
                                                        {"blackhole", RouteFlag::blackhole}};

// Keywords that do not bear on forwarding, with and without a value. `ip -o` prints `\` for a line break.
// clang-format off
constexpr std::string_view ignored_route_settings[] = {
    "proto", "protocol", "expires", "error", "mtu", "advmss", "hoplimit", "realm", "realms", "rtt", "rttvar",
    "rto_min", "reordering", "window", "cwnd", "initcwnd", "initrwnd", "ssthresh", "features", "quickack",
    "congctl", "fastopen_no_cookie", "ttl-propagate", "users", "used", "age", "ipid", "uid", "iif", "mark",
    "type", "buckets", "idle_timer", "unbalanced_timer", "unbalanced_time", "hw_stats"};
constexpr std::string_view ignored_route_flags[] = {
    "linkdown", "dead", "pervasive", "notify", "offload", "trap", "rt_offload", "rt_trap", "rt_offload_failed",
    "unresolved", "tcp_usec_ts", "cache", "fdb", "\\"};
// clang-format on

bool is_one_of(std::string_view word, std::span<const std::string_view> names) {
    return std::ranges::any_of(names, [&](std::string_view name) { return equal_ignoring_case(name, word); });
}

RouteKeyword parse_route_keyword(std::string_view word) {
    for (const auto& [name, keyword] : route_keywords) {
        if (equal_ignoring_case(name, word)) return keyword;
    }
    if (packet::IpAddress::parse(word)) throw InputError("write 'via' before the gateway " + quote(word));
    return text::choose("word of a route", word, route_keywords);
}

std::uint32_t parse_u32(std::string_view word, std::string_view what) {
    return parse_number(word, what, 0, std::numeric_limits<std::uint32_t>::max());
}

packet::IpAddress parse_numeric_address(std::string_view word) {
    const bool is_name = word.find_first_of("0123456789") != 0 && word.find(':') == std::string_view::npos;
    if (is_name)
        throw InputError(quote(word) + " is not an IP address: give one, or run `ip route` without -r");
    return parse_address(word);
}

/// `ID[,WEIGHT]/ID[,WEIGHT]...`
void add_group_members(IpRoute& route, std::string_view members) {
    while (!members.empty()) {
        const std::string_view member = members.substr(0, members.find('/'));
        members.remove_prefix(std::min(member.size() + 1, members.size()));
        const std::size_t comma = member.find(',');
        IpRoute::Path& path = route.add_path();
        path.nhid = parse_u32(member.substr(0, comma), "a nexthop id");
        if (comma != std::string_view::npos) path.weight = parse_u32(member.substr(comma + 1), "a weight");
    }
}

class IpRouteText {
public:
    IpRouteText(std::string_view text, const std::string& file, const IpRouteSink& take)
        : lines_(text, file), take_(take) {}

    void read() {
        for (bool more = lines_.next(); more;) {
            IpRoute route = read_first_line();
            while ((more = lines_.next()) && continues_route()) read_continuation(route);
            take_(route);
        }
    }

private:
    [[nodiscard]] bool is_next(std::string_view keyword) const {
        return equal_ignoring_case(lines_.rest().substr(0, keyword.size()), keyword);
    }

    [[nodiscard]] bool continues_route() const {
        return is_next("nexthop") || is_next("nh_info") || is_next("cache") || is_group_stats();
    }

    /// Whether this line is `stats:` or `id ID packets COUNT`, which `ip -s` prints under a nexthop group.
    [[nodiscard]] bool is_group_stats() const {
        if (!is_next("id")) return is_next("stats:");
        text::Lines ahead = lines_;
        ahead.word();
        ahead.word();
        return ahead.word().text == "packets";
    }

    IpRoute read_first_line() {
        const bool orphan = continues_route();
        const text::Word first = lines_.word();
        if (orphan) lines_.fail(first, "this " + quote(first.text) + " has no route above it");
        if (first.text == "id") return read_object(first);
        IpRoute route{.start = {first.line, first.column}};
        const text::Word destination = route.set_type(first.text) ? lines_.expect("a prefix") : first;
        lines_.as(destination, [&](std::string_view word) { route.set_destination(word); });
        read_keywords(route);
        return route;
    }

    void read_continuation(IpRoute& route) {
        if (is_group_stats()) return;
        if (is_next("nh_info")) {
            lines_.word();
            IpRoute object = read_object(lines_.expect("'id'"));
            take_(object);
        }
        read_keywords(route);
    }

    /// What follows `id`. Under `ip -o` the route's own `nexthop` list goes on after it on the same line.
    IpRoute read_object(const text::Word& start) {
        IpRoute object{.start = {start.line, start.column}};
        lines_.as(lines_.expect("a nexthop id"), [&](std::string_view word) { object.set_id(word); });
        for (bool in_stats = false; !lines_.rest().empty() && !is_next("nexthop");) {
            in_stats |= is_next("stats:");
            const text::Word word = lines_.word();
            if (object.unsupported.empty() && !in_stats) read_keyword(word, object);
        }
        return object;
    }

    /// Stops at an unsupported route, since each kind of encapsulation has keywords of its own.
    void read_keywords(IpRoute& route) {
        while (route.unsupported.empty() && !lines_.rest().empty()) read_keyword(lines_.word(), route);
    }

    void read_keyword(const text::Word& word, IpRoute& route) {
        if (is_one_of(word.text, ignored_route_flags)) return;
        if (is_one_of(word.text, ignored_route_settings)) {
            if (lines_.expect("a value").text == "lock") lines_.expect("a value");
            return;
        }
        const RouteKeyword keyword = lines_.as(word, parse_route_keyword);
        if (const auto* key = std::get_if<RouteKey>(&keyword)) return read_value(*key, route);
        switch (std::get<RouteFlag>(keyword)) {
            case RouteFlag::nexthop: lines_.as(word, [&](std::string_view) { route.add_path(); }); break;
            case RouteFlag::onlink: route.last_path().onlink = true; break;
            case RouteFlag::blackhole: route.discards = true; break;
            case RouteFlag::encap: route.set_encap(); break;
        }
    }

    void read_value(RouteKey key, IpRoute& route) {
        text::Word value = lines_.expect(key == RouteKey::via ? "a gateway" : "a value");
        // `ip` names a gateway's family only where it is not the route's, and only IPv4 routes have such.
        const bool crosses = key == RouteKey::via && equal_ignoring_case(value.text, "inet6");
        if (crosses && !route.family) route.family = packet::Family::ipv4;
        if (crosses || (key == RouteKey::via && equal_ignoring_case(value.text, "inet")))
            value = lines_.expect("a gateway");
        lines_.as(value, [&](std::string_view) { route.set(key, value); });
    }

    text::Lines lines_;
    const IpRouteSink& take_;
};

}  // namespace

bool IpRoute::set_type(std::string_view word) {
    for (const RouteType& type : route_types) {
        if (word != type.number && !equal_ignoring_case(word, type.name)) continue;
        discards = type.effect == RouteType::Effect::discard;
        if (type.effect == RouteType::Effect::unsupported)
            unsupported = "a local, broadcast, multicast or throw route";
        return true;
    }
    return false;
}

void IpRoute::set_destination(std::string_view word) {
    if (!equal_ignoring_case(word, "default")) prefix = parse_network(word);
}

void IpRoute::set_id(std::string_view word) {
    id = parse_u32(word, "a nexthop id");
}

void IpRoute::set(RouteKey key, const text::Word& value) {
    const auto is = [&](std::string_view name, std::string_view synonym) {
        return equal_ignoring_case(value.text, name) || equal_ignoring_case(value.text, synonym);
    };
    switch (key) {
        case RouteKey::via: {
            Path& path = last_path();
            if (path.gateway) throw InputError("a second gateway: write each as 'nexthop via ADDRESS'");
            path.gateway = parse_numeric_address(value.text);
            path.gateway_at = {value.line, value.column};
            if (!family) family = path.gateway->family;
            break;
        }
        case RouteKey::dev:
            last_path().dev = value.text;
            last_path().dev_at = {value.line, value.column};
            break;
        case RouteKey::weight: last_path().weight = parse_u32(value.text, "a weight"); break;
        case RouteKey::metric: metric = parse_u32(value.text, "a metric"); break;
        case RouteKey::scope: link_scope = is("link", "253"); break;
        case RouteKey::src: family = parse_numeric_address(value.text).family; break;
        case RouteKey::pref: family = packet::Family::ipv6; break;
        case RouteKey::table:
            if (!is("main", "254")) unsupported = "a route of another table";
            break;
        case RouteKey::from:
            if (!is("all", "::/0")) unsupported = "a route by source address";
            break;
        case RouteKey::tos:
            if (!is("0", "0x00")) unsupported = "a route by TOS";
            break;
        case RouteKey::nhid: nhid = parse_u32(value.text, "a nexthop id"); break;
        case RouteKey::group: add_group_members(*this, value.text); break;
    }
}

IpRoute::Path& IpRoute::add_path() {
    if (paths.size() == limits::paths)
        throw InputError(fmt::format("more than the limit of {} paths", limits::paths));
    return paths.emplace_back();
}

void read_ip_route_text(std::string_view text, const std::string& file, const IpRouteSink& take) {
    IpRouteText(text, file, take).read();
}

}  // namespace sluice::config

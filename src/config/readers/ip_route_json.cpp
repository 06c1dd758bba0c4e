// The output of `ip -j route` and `ip -j nexthop`: one or more arrays of objects. Each object is parsed on
// its own, so a full table never stands in memory as JSON.

#include <algorithm>
#include <istream>
#include <streambuf>

#include <nlohmann/json.hpp>

#include "ip_route.hpp"
#include "sluice/text/names.hpp"

namespace sluice::config {
namespace {

using nlohmann::json;

constexpr text::Named<RouteKey> json_route_keys[] = {{"metric", RouteKey::metric}, {"scope", RouteKey::scope},
                                                     {"prefsrc", RouteKey::src},   {"pref", RouteKey::pref},
                                                     {"table", RouteKey::table},   {"from", RouteKey::from},
                                                     {"tos", RouteKey::tos},       {"nhid", RouteKey::nhid}};
constexpr text::Named<RouteKey> json_path_keys[] = {
    {"gateway", RouteKey::via}, {"dev", RouteKey::dev}, {"weight", RouteKey::weight}};

constexpr const char* other_json =
    "this JSON is not what `ip -j route` prints: give that, or a prefix on each line";

/// Lets a stream read from a view, and tells how far it got.
class ViewBuffer final : public std::streambuf {
public:
    explicit ViewBuffer(std::string_view text) {
        char* const begin = const_cast<char*>(text.data());
        setg(begin, begin, begin + text.size());
    }
    [[nodiscard]] std::size_t consumed() const { return gptr() - eback(); }
};

/// A string or number, as the text form has it.
std::string json_word(const json& value) {
    if (value.is_string()) return value.get<std::string>();
    if (value.is_number_unsigned()) return std::to_string(value.get<std::uint64_t>());
    throw InputError(other_json);
}

const json& json_member(const json& object, std::string_view key) {
    static const json absent;
    const auto found = object.find(key);
    return found == object.end() ? absent : *found;
}

void set_from_json(IpRoute& route, RouteKey key, const json& value) {
    if (!value.is_null()) route.set(key, {json_word(value), route.start.line, route.start.column});
}

void read_json_path(const json& object, IpRoute& route) {
    if (object.contains("encap")) return route.set_encap();
    // `via` stands in for `gateway` where the gateway's family is not the route's.
    if (const json& via = json_member(object, "via"); !via.is_null()) {
        if (via.is_object() && !route.family) route.family = packet::Family::ipv4;
        set_from_json(route, RouteKey::via, via.is_object() ? json_member(via, "host") : via);
    }
    for (const auto& [name, key] : json_path_keys) set_from_json(route, key, json_member(object, name));
    for (const json& flag : json_member(object, "flags")) {
        if (flag == "onlink") route.last_path().onlink = true;
    }
}

IpRoute read_json_object(const json& object, IpRoute::Position start) {
    IpRoute nexthop{.start = start, .discards = object.contains("blackhole")};
    nexthop.set_id(json_word(json_member(object, "id")));
    for (const json& member : json_member(object, "group")) {
        set_from_json(nexthop, RouteKey::group, json_word(json_member(member, "id")));
        set_from_json(nexthop, RouteKey::weight, json_member(member, "weight"));
    }
    read_json_path(object, nexthop);
    return nexthop;
}

IpRoute read_json_route(const json& object, IpRoute::Position start) {
    IpRoute route{.start = start};
    if (const json& type = json_member(object, "type"); !type.is_null() && !route.set_type(json_word(type)))
        throw InputError(other_json);
    read_json_path(object, route);
    // An encapsulation's own keys, `dst` among them, may have replaced the route's.
    if (!route.unsupported.empty()) return route;
    route.set_destination(json_word(json_member(object, "dst")));
    for (const auto& [name, key] : json_route_keys) set_from_json(route, key, json_member(object, name));
    for (const json& path : json_member(object, "nexthops")) {
        route.add_path();
        read_json_path(path, route);
    }
    return route;
}

class IpRouteJson {
public:
    IpRouteJson(std::string_view text, const std::string& file, const IpRouteSink& take)
        : rest_(text), file_(file), take_(take) {}

    void read() {
        bool in_array = false;
        while (skip_blanks_and_comments()) {
            const char next = rest_.front();
            if (next == '{') {
                read_element();
                continue;
            }
            if (in_array ? next != ',' && next != ']' : next != '[') fail(at_, other_json);
            in_array = next != ']';
            advance(1);
        }
        if (in_array) fail(at_, "the JSON ends before its ']', so the file is cut short");
    }

private:
    bool skip_blanks_and_comments() {
        while (!rest_.empty()) {
            const bool comment = rest_.front() == '#' || rest_.front() == ';' || rest_.starts_with("//");
            const std::size_t size = comment ? rest_.find('\n') : rest_.find_first_not_of(" \t\n");
            if (size == 0) return true;
            advance(size);
        }
        return false;
    }

    void advance(std::size_t size) {
        for (const char letter : rest_.substr(0, size))
            at_ = letter == '\n' ? IpRoute::Position{at_.line + 1, 1}
                                 : IpRoute::Position{at_.line, at_.column + 1};
        rest_.remove_prefix(std::min(size, rest_.size()));
    }

    void read_element() {
        const IpRoute::Position start = at_;
        const json element = parse_element();
        std::optional<IpRoute> nexthop;
        std::optional<IpRoute> route;
        try {
            if (element.contains("nh_info")) nexthop = read_json_object(element["nh_info"], start);
            const bool is_object = !element.contains("dst") && element.contains("flags");
            route = is_object ? read_json_object(element, start) : read_json_route(element, start);
        } catch (const InputError& error) {
            fail(start, error.what());
        }
        if (nexthop) take_(*nexthop);
        take_(*route);
    }

    json parse_element() {
        constexpr std::size_t longest = 1 << 20;  // Far more than a route takes; bounds the parser's memory.
        ViewBuffer buffer(rest_.substr(0, longest));
        std::istream stream(&buffer);
        json element;
        try {
            stream >> element;
        } catch (const json::exception&) {
            if (buffer.consumed() == longest) fail(at_, other_json);
            advance(buffer.consumed() - 1);
            fail(at_, "the JSON is malformed or cut short here: save the output of `ip -j route` again");
        }
        advance(buffer.consumed());
        return element;
    }

    [[noreturn]] void fail(IpRoute::Position at, const std::string& problem) const {
        throw InputError({file_, at.line, at.column}, problem);
    }

    std::string_view rest_;
    IpRoute::Position at_{1, 1};
    const std::string& file_;
    const IpRouteSink& take_;
};

}  // namespace

void read_ip_route_json(std::string_view text, const std::string& file, const IpRouteSink& take) {
    IpRouteJson(text, file, take).read();
}

}  // namespace sluice::config

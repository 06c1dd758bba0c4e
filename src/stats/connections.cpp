#include "sluice/stats/connections.hpp"

#include <algorithm>

#include <fmt/chrono.h>
#include <fmt/format.h>
#include <nlohmann/json.hpp>

#include "sluice/config/values.hpp"
#include "sluice/text/printable.hpp"

namespace sluice::stats {
namespace {

using conntrack::Connection;
using conntrack::Tuple;

constexpr std::string_view connection_row = "{:<6}  {:<11}  {:>7}  {:>7}  {:<{}}  {}{}{}\n";
constexpr std::string_view usage_columns = "{:>10}  {:>13}  ";

/// Of an ICMP query only the asker has a port, which is the query's id.
struct Ports {
    std::optional<std::uint16_t> src, dst;

    explicit Ports(const Tuple& tuple) {
        if (carries_ports(tuple.protocol) || tuple.protocol == icmp_of(tuple.family())) src = tuple.sport();
        if (carries_ports(tuple.protocol)) dst = tuple.dport();
    }
};

std::string end_text(const packet::IpAddress& address, std::optional<std::uint16_t> port) {
    return config::endpoint_text({address, port.value_or(0)}, port.has_value());
}

std::string ends_text(const Tuple& tuple) {
    const Ports ports{tuple};
    return end_text(tuple.src(), ports.src) + " -> " + end_text(tuple.dst(), ports.dst);
}

/// Written by hand, which is several times as fast as building a JSON object. No value needs escaping.
std::string ends_json(const Tuple& tuple) {
    const Ports ports{tuple};
    const auto number = [](std::optional<std::uint16_t> port) {
        return port ? std::to_string(*port) : "null";
    };
    return fmt::format(R"("src":"{}","dst":"{}","sport":{},"dport":{})", to_string(tuple.src()),
                       to_string(tuple.dst()), number(ports.src), number(ports.dst));
}

/// The fields of a connection's ends before NAT, and the object `translated` with those after it.
std::string tuples_json(const Tuple& forth, const Tuple& back) {
    const Tuple after = back.reversed();
    return fmt::format(R"({},"translated":{})", ends_json(forth),
                       after != forth ? '{' + ends_json(after) + '}' : "null");
}

std::int64_t whole_seconds(conntrack::Time time) {
    return std::max(time, {}) / std::chrono::seconds{1};
}

std::uint64_t both_ways(const std::array<std::uint64_t, 2>& counts) {
    return counts[conntrack::original] + counts[conntrack::reply];
}

}  // namespace

ConnectionFormat::ConnectionFormat(const config::Config& config, conntrack::Time now)
    : now_(now), is_tracking_(config.conntrack.enabled), has_usage_(config.conntrack.counters) {
    constexpr std::size_t widest = 15;
    for (const config::Interface& interface : config.interfaces) {
        names_.push_back(
            {printable(interface.name),
             nlohmann::json(interface.name).dump(-1, ' ', false, nlohmann::json::error_handler_t::replace)});
        name_width_ = std::clamp(names_.back().text.size(), name_width_, widest);
    }
    names_.emplace_back();
}

// The workers learn of a new VLAN a moment before other threads can.
const ConnectionFormat::Name& ConnectionFormat::name_of(const conntrack::Start& start) const {
    const std::size_t unknown = names_.size() - 1;
    return names_[start.in() ? std::min(static_cast<std::size_t>(*start.in()), unknown) : unknown];
}

std::string ConnectionFormat::heading() const {
    if (!is_tracking_)
        return "No connections are tracked, since no rule has 'state' and there is no 'nat'.\n";
    return fmt::format(connection_row, "PROTO", "STATE", "EXPIRES", "AGE", "IN", name_width_,
                       has_usage_ ? fmt::format(usage_columns, "PACKETS", "BYTES") : "", "CONNECTION", "");
}

std::string ConnectionFormat::to_text(const Connection& connection, const conntrack::Usage& usage) const {
    const Tuple after = connection.tuple(conntrack::reply).reversed();
    return fmt::format(
        connection_row, config::protocol_name(connection.protocol), connection.state_name(),
        fmt::format("{}s", whole_seconds(conntrack::Time{connection.expires} - now_)),
        fmt::format("{}s", whole_seconds(now_ - connection.start.time())), name_of(connection.start).text,
        name_width_,
        has_usage_ ? fmt::format(usage_columns, both_ways(usage.packets), both_ways(usage.bytes)) : "",
        ends_text(connection.tuple(conntrack::original)),
        connection.has(Connection::translated) ? "  as " + ends_text(after) : "");
}

std::string ConnectionFormat::to_json(const Connection& connection, const conntrack::Usage& usage) const {
    return fmt::format(
        R"({{"proto":"{}","state":"{}","replied":{},"expires_seconds":{},"age_seconds":{},"interface":{},{}{}}})",
        config::protocol_name(connection.protocol), connection.state_name(),
        connection.has(Connection::replied), whole_seconds(conntrack::Time{connection.expires} - now_),
        whole_seconds(now_ - connection.start.time()), name_of(connection.start).json,
        tuples_json(connection.tuple(conntrack::original), connection.tuple(conntrack::reply)),
        usage_json(usage));
}

std::string ConnectionFormat::to_json(const conntrack::Event& event) const {
    const auto& [forth, back] = event.tuples;
    const bool has_ended = event.kind == conntrack::Event::Kind::ended;
    return fmt::format(
        R"({{"event":"{}","time":{},"id":"{:08x}{:08x}","proto":"{}","interface":{},{}{}}})"
        "\n",
        has_ended ? "ended" : "opened", time_json(event.time), event.handle.life,
        fmt::underlying(event.handle.id()), config::protocol_name(forth.protocol), name_of(event.start).json,
        tuples_json(forth, back),
        has_ended ? fmt::format(R"(,"age_seconds":{}{})", whole_seconds(event.time - event.start.time()),
                                usage_json(event.usage))
                  : "");
}

std::string ConnectionFormat::missed_json(std::uint64_t count) const {
    return fmt::format(R"({{"event":"missed","time":{},"count":{}}})", time_json(now_), count) + '\n';
}

std::string ConnectionFormat::usage_json(const conntrack::Usage& usage) const {
    if (!has_usage_) return {};
    return fmt::format(R"(,"packets":{},"bytes":{},"reply_packets":{},"reply_bytes":{})",
                       both_ways(usage.packets), both_ways(usage.bytes), usage.packets[conntrack::reply],
                       usage.bytes[conntrack::reply]);
}

/// RFC 3339, in UTC and with milliseconds.
std::string ConnectionFormat::time_json(conntrack::Time time) const {
    const std::int64_t milliseconds =
        (wall_time_.time_since_epoch() + time - now_) / std::chrono::milliseconds{1};
    return fmt::format(R"("{:%FT%T}.{:03}Z")", fmt::gmtime(static_cast<std::time_t>(milliseconds / 1000)),
                       milliseconds % 1000);
}

}  // namespace sluice::stats

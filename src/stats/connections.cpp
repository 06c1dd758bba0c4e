#include "sluice/stats/connections.hpp"

#include <fmt/format.h>

#include "sluice/config/config.hpp"
#include "sluice/config/values.hpp"

namespace sluice::stats {
namespace {

using conntrack::Connection;
using conntrack::Tuple;

constexpr std::string_view connection_row = "{:<6}  {:<11}  {:>7}  {}{}\n";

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

Tuple translated(const Connection& connection) {
    return connection.tuple(conntrack::reply).reversed();
}

std::int64_t seconds_left(const Connection& connection, conntrack::Time now) {
    return std::chrono::duration_cast<std::chrono::seconds>(conntrack::Time{connection.expires} - now)
        .count();
}

}  // namespace

std::string connections_heading(bool are_tracked) {
    return are_tracked ? fmt::format(connection_row, "PROTO", "STATE", "EXPIRES", "CONNECTION", "")
                       : "No connections are tracked, since no rule has 'state' and there is no 'nat'.\n";
}

std::string to_text(const Connection& connection, conntrack::Time now) {
    return fmt::format(
        connection_row, config::protocol_name(connection.protocol), connection.state_name(),
        fmt::format("{}s", seconds_left(connection, now)), ends_text(connection.tuple(conntrack::original)),
        connection.has(Connection::translated) ? "  as " + ends_text(translated(connection)) : "");
}

std::string to_json(const Connection& connection, conntrack::Time now) {
    return fmt::format(
        R"({{"proto":"{}","state":"{}","replied":{},"expires_seconds":{},{},"translated":{}}})",
        config::protocol_name(connection.protocol), connection.state_name(),
        connection.has(Connection::replied), seconds_left(connection, now),
        ends_json(connection.tuple(conntrack::original)),
        connection.has(Connection::translated) ? '{' + ends_json(translated(connection)) + '}' : "null");
}

}  // namespace sluice::stats

#include "sluice/control/connection_commands.hpp"

#include <algorithm>

#include <fmt/format.h>

#include "sluice/config/values.hpp"
#include "sluice/control/item_writer.hpp"
#include "sluice/stats/connections.hpp"
#include "sluice/text/numbers.hpp"

namespace sluice::control {
namespace {

using conntrack::Tuple;

constexpr std::size_t events_in_batch = 256;

/// The filters of a request. Each of them may match before or after NAT.
class ConnectionFilter {
public:
    explicit ConnectionFilter(const Request& request)
        : src_(read(request, "src", config::parse_address_range)),
          dst_(read(request, "dst", config::parse_address_range)),
          port_(read(request, "port", config::parse_port_range)),
          protocol_(read(request, "proto", config::parse_protocol)) {}

    /// Takes the tuples of the original and the reply direction.
    [[nodiscard]] bool matches(const Tuple& forth, const Tuple& back) const {
        return protocol_.value_or(forth.protocol) == forth.protocol &&
               has_any(src_, {forth.src(), back.dst()}) && has_any(dst_, {forth.dst(), back.src()}) &&
               (!port_ || carries_ports(forth.protocol)) &&
               has_any(port_, {forth.sport(), forth.dport(), back.sport(), back.dport()});
    }
    [[nodiscard]] bool matches(const conntrack::Connection& connection) const {
        return matches(connection.tuple(conntrack::original), connection.tuple(conntrack::reply));
    }

private:
    template <class Value>
    static std::optional<Value> read(const Request& request, const char* name,
                                     Value (*parse)(std::string_view)) try {
        const std::optional<std::string> text = request.argument(name);
        return text ? std::optional{parse(*text)} : std::nullopt;
    } catch (const InputError& error) {
        throw InputError(fmt::format("--{}: {}", name, error.what()));
    }

    template <class Range, class Value>
    static bool has_any(const std::optional<Range>& range, std::initializer_list<Value> values) {
        return !range || std::ranges::any_of(values, [&](const Value& each) {
            return range->low <= each && each <= range->high;
        });
    }

    std::optional<config::AddressRange> src_, dst_;
    std::optional<config::PortRange> port_;
    std::optional<packet::Protocol> protocol_;
};

void list_connections(const conntrack::Table* table, const ConnectionFilter& filter,
                      const stats::ConnectionFormat& format, bool as_json, const Stream& stream) {
    ItemWriter writer{stream, as_json, format.heading()};
    if (table != nullptr) {
        table->for_each(eal::time_now(), [&](conntrack::Handle handle, const conntrack::Connection& each) {
            if (!filter.matches(each)) return;
            const conntrack::Usage usage = table->usage_of(handle.id());
            writer.add(as_json ? format.to_json(each, usage) : format.to_text(each, usage));
        });
    }
    writer.finish();
}

std::uint64_t delete_connections(conntrack::Table& table, const ConnectionFilter& filter,
                                 runtime::ConnectionThread* mirror, const Stream& stream) {
    constexpr std::size_t batch = 1024;
    std::uint64_t deleted = 0;
    std::vector<conntrack::Handle> handles;
    const auto end_batch = [&] {
        deleted += mirror != nullptr ? mirror->end(table, handles, eal::time_now())
                                     : table.end(handles, eal::time_now());
        handles.clear();
        if (stream.should_end()) throw Stream::ClientGone{};
    };
    table.for_each(eal::time_now(), [&](conntrack::Handle handle, const conntrack::Connection& each) {
        if (filter.matches(each)) handles.push_back(handle);
        if (handles.size() == batch) end_batch();
    });
    end_batch();
    return deleted;
}

/// The lines for the next batch of events. Nothing if the ring is empty and has missed none.
std::optional<std::string> take_events(conntrack::EventRing& ring, const ConnectionFilter& filter,
                                       const runtime::Dataplane& dataplane) {
    std::array<conntrack::Event, events_in_batch> events;
    const std::size_t count = ring.pop(events);
    const std::uint64_t missed = ring.take_missed();
    if (count + missed == 0) return std::nullopt;
    const stats::ConnectionFormat format{*dataplane.snapshot()->config, eal::time_now()};
    std::string text = missed != 0 ? format.missed_json(missed) : "";
    for (const conntrack::Event& event : std::span{events.data(), count})
        if (filter.matches(event.tuples[conntrack::original], event.tuples[conntrack::reply]))
            text += format.to_json(event);
    return text;
}

/// The first reply is empty, and tells the client that it will miss no later event in silence.
void follow_connections(conntrack::Table& table, const ConnectionFilter& filter,
                        const runtime::Dataplane& dataplane, const Stream& stream) {
    using namespace std::chrono_literals;
    constexpr unsigned slots = 1 << 16;
    const std::shared_ptr<conntrack::EventRing> ring = table.follow_events(slots);
    if (!ring)
        throw InputError(fmt::format("{} clients are following the events already; end one first",
                                     conntrack::Table::most_event_readers));
    stream.send("");
    for (bool is_last = false; !is_last;) {
        is_last = stream.should_end(10ms) || dataplane.snapshot()->connections.get() != &table;
        // The bound lets the loop see the end of the stream while events keep coming.
        for (unsigned batch = 0; batch < slots / events_in_batch; ++batch) {
            const std::optional<std::string> text = take_events(*ring, filter, dataplane);
            if (!text) break;
            stream.send(*text);
        }
    }
    stream.send("the router has stopped, or no longer tracks connections", Reply::Outcome::failed);
}

}  // namespace

void serve_connections(const Request& request, const runtime::Dataplane& dataplane,
                       runtime::ConnectionThread* mirror, const Stream& stream) {
    const ConnectionFilter filter{request};
    const bool as_json = request.kind == Request::Kind::connections_json;
    const std::shared_ptr<conntrack::Table> table = dataplane.snapshot()->connections;
    if (request.arguments.contains("events")) {
        if (!table)
            throw InputError("no connections are tracked, since no rule has 'state' and there is no 'nat'");
        return follow_connections(*table, filter, dataplane, stream);
    }
    if (request.arguments.contains("delete")) {
        const std::uint64_t count = table ? delete_connections(*table, filter, mirror, stream) : 0;
        return stream.send(
            as_json ? fmt::format("{{\"deleted\":{}}}\n", count)
                    : fmt::format("{} connection{} deleted\n", grouped(count), count == 1 ? "" : "s"));
    }
    const stats::ConnectionFormat format{*dataplane.snapshot()->config, eal::time_now()};
    list_connections(table.get(), filter, format, as_json, stream);
}

}  // namespace sluice::control

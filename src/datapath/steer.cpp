#include "sluice/datapath/steer.hpp"

#include <bit>

#include <fmt/format.h>

#include "sluice/classify/steering.hpp"
#include "sluice/datapath/packet_effects.hpp"

namespace sluice::datapath {
namespace {

/// A classify::Pin as the connection table stores it. The first generation is 1, so a word of zero holds
/// none.
struct StoredPin {
    static constexpr std::uint64_t generations = 1 << 24;

    std::uint64_t generation : 24;
    std::uint64_t rule : classify::Verdict::rule_bits;
    std::uint64_t hop : 16;

    static conntrack::PinWord pack(const snapshot::Snapshot& snapshot, classify::Pin pin) {
        return std::bit_cast<conntrack::PinWord>(StoredPin{fmt::underlying(snapshot.generation) % generations,
                                                           fmt::underlying(pin.rule),
                                                           fmt::underlying(pin.hop)});
    }
    /// Nothing if the pin is from another config.
    static std::optional<classify::Pin> unpack(const snapshot::Snapshot& snapshot, conntrack::PinWord word) {
        const auto stored = std::bit_cast<StoredPin>(word);
        if (stored.generation != fmt::underlying(snapshot.generation) % generations ||
            stored.rule > snapshot.tables->rules().size())
            return std::nullopt;
        return classify::Pin{static_cast<classify::RuleId>(stored.rule),
                             static_cast<route::HopId>(stored.hop)};
    }
};

/// Chooses a connection's pin again. An ICMP error stands for no packet of its connection, so the key is
/// built from the connection's tuples, and the error's own details are left out.
classify::Pin choose_again(const classify::Tables& tables, const conntrack::Connection& connection,
                           packet::InterfaceId in, config::Details details, cache::Time now) {
    const auto key_to = [&, first = connection.tuple(conntrack::original)](const conntrack::Tuple& server) {
        return packet::FlowKey::of(first.src(), server.dst(), first.protocol, first.sport(), server.dport(),
                                   connection.start.in().value_or(in));
    };
    const packet::FlowKey arrived = key_to(connection.tuple(conntrack::original));
    if (details.state == config::ConnectionState::related) details = {.has_dnat = details.has_dnat};
    details.before_nat = &arrived;
    return classify::Pin::choose(tables, key_to(connection.tuple(conntrack::reply).reversed()), details, now);
}

/// `read_details` is called only if the pin has to be chosen again.
void steer_original(const snapshot::Snapshot& snapshot, cache::Time now, conntrack::Handle handle,
                    const packet::FlowKey& routed, auto read_details, classify::Verdict& verdict) {
    conntrack::Relaxed<conntrack::PinWord>& word = snapshot.connections->pin(handle.id());
    std::optional<classify::Pin> pin = StoredPin::unpack(snapshot, word);
    if (!pin || !pin->holds(*snapshot.tables, routed.family())) {
        const config::Details details = read_details();
        pin =
            choose_again(*snapshot.tables, snapshot.connections->peek(handle.id()), routed.in, details, now);
        if (details.state != config::ConnectionState::related) word = StoredPin::pack(snapshot, *pin);
    }
    pin->apply(verdict);
}

/// Linux's table does not say where an adopted connection came in. It is taken to be the interface whose
/// address it was sent to, unless the client is not behind an uplink, as with a hairpin.
std::optional<packet::InterfaceId> guess_uplink(const classify::Tables& tables,
                                                const packet::IpAddress& sent_to,
                                                const packet::FlowKey& reply, classify::Verdict by_routes) {
    const route::Fib& fib = tables.fib();
    if (by_routes.fate == packet::Fate::forward &&
        !tables.groups().select_on(tables.out_of(by_routes), fib.defaults(reply.family()), reply))
        return std::nullopt;
    for (std::size_t id = 0; id < fib.addresses().size(); ++id)
        if (const auto each = static_cast<packet::InterfaceId>(id); fib.is_on_subnet({each, sent_to}))
            return each;
    return std::nullopt;
}

// A reply has the address that the client sent to as its source. If that address belongs to the uplink, no
// other provider would carry the reply, so it keeps to that uplink even during an outage.
void steer_reply(const classify::Tables& tables, const conntrack::Connection& connection,
                 const packet::FlowKey& routed, classify::Verdict& verdict) {
    using packet::Fate;
    const packet::IpAddress sent_to = connection.tuple(conntrack::original).dst();
    const std::optional<packet::InterfaceId> known = connection.start.in();
    const std::optional<packet::InterfaceId> uplink =
        known ? known : guess_uplink(tables, sent_to, routed, verdict);
    if (!uplink || verdict.fate == Fate::blackhole ||
        (verdict.fate == Fate::forward && tables.out_of(verdict) == *uplink))
        return;
    const bool is_bound = !known || connection.has(conntrack::Connection::bound_to_ingress);
    if (is_bound && !tables.fib().is_on_subnet({*uplink, sent_to})) {
        verdict.fate = Fate::nat_no_address;
        return;
    }
    const std::optional<route::HopId> hop = classify::path_by(tables, *uplink, routed);
    if (!hop) return;
    const route::Health health = tables.groups().health(*hop);
    if (health != route::Health::up && !is_bound && verdict.fate == Fate::forward) return;
    verdict.fate = health == route::Health::link_down ? Fate::link_down : Fate::forward;
    verdict.hop = *hop;
}

void steer_packet(const snapshot::Snapshot& snapshot, cache::Time now, conntrack::Handle handle,
                  const packet::FlowKey& routed, auto read_details, classify::Verdict& verdict) {
    if (!classify::is_transit(verdict.fate)) return;
    const conntrack::Connection& connection = snapshot.connections->peek(handle.id());
    if (handle.direction() == conntrack::original) {
        if (has_via_rules(*snapshot.tables))
            steer_original(snapshot, now, handle, routed, read_details, verdict);
    } else if (connection.has(conntrack::Connection::has_dnat)) {
        steer_reply(*snapshot.tables, connection, routed, verdict);
    }
}

}  // namespace

void steer(const snapshot::Snapshot& snapshot, cache::Time now, Burst& burst, BurstMask packets,
           ByPacket<classify::Verdict>& verdicts) {
    for_each_packet(packets & burst.marks.has_connection, [&](std::size_t i) {
        const auto read = [&] {
            config::Details details;
            read_details(burst.summaries[i], burst.frames[i], details);
            burst.add_tracking_details(i, details);
            return details;
        };
        steer_packet(snapshot, now, burst.handles[i], burst.routed()[i].key, read, verdicts[i]);
    });
}

void steer(const snapshot::Snapshot& snapshot, cache::Time now, conntrack::Handle handle,
           const packet::FlowKey& routed, const config::Details& details, classify::Verdict& verdict) {
    steer_packet(snapshot, now, handle, routed, [&] { return details; }, verdict);
}

conntrack::PinWord first_pin(const snapshot::Snapshot& snapshot, const Burst& burst, std::size_t i) {
    if (!has_via_rules(*snapshot.tables)) return conntrack::PinWord::none;
    return StoredPin::pack(snapshot,
                           classify::Pin::of(*snapshot.tables, burst.summaries[i].key, burst.verdicts[i]));
}

}  // namespace sluice::datapath

#include "sluice/stats/talkers.hpp"

#include <algorithm>
#include <cmath>
#include <unordered_map>

#include <fmt/format.h>
#include <nlohmann/json.hpp>

#include "sluice/config/values.hpp"
#include "sluice/os/random.hpp"
#include "sluice/packet/ethernet.hpp"
#include "sluice/packet/parse.hpp"
#include "sluice/stats/format.hpp"
#include "sluice/text/printable.hpp"

namespace sluice::stats {
namespace {

using Json = nlohmann::ordered_json;

/// Nothing unless the sample has IP addresses.
std::optional<packet::FlowKey> key_in(const capture::Sample& sample) {
    const std::optional<packet::EthernetHeader> header = packet::parse_ethernet(sample.bytes());
    if (!header || !ip_family(header->type)) return std::nullopt;
    const packet::ParsedIp parsed = parse_ip(*ip_family(header->type), sample.bytes().subspan(header->length),
                                             sample.length - header->length, packet::Origin::capture);
    return parsed.has_key ? std::optional{parsed.summary.key} : std::nullopt;
}

std::string flow_text(const packet::FlowKey& key) {
    const bool has_ports = key.has(packet::FlowKey::has_ports);
    return fmt::format("{} {} -> {}", config::protocol_name(key.protocol),
                       config::endpoint_text({key.src(), key.sport()}, has_ports),
                       config::endpoint_text({key.dst(), key.dport()}, has_ports));
}

/// The workers learn of a new VLAN a moment before other threads can.
std::string ingress_name(const config::Config& config, const packet::FlowKey& key) {
    return static_cast<std::size_t>(key.in) < config.interfaces.size() ? config.interface(key.in).name : "";
}

}  // namespace

void Talkers::Tally::add(const Tally& more) {
    key = more.key;
    packets += more.packets;
    bytes += more.bytes;
    dropped += more.dropped;
}

void Talkers::advance(Clock::time_point now) {
    now_ = now;
    while (!entries_.empty() && entries_.front().time <= now - options_.window) entries_.pop_front();
}

void Talkers::add(const capture::Sample& sample) {
    const std::optional<packet::FlowKey> key = key_in(sample);
    Tally tally{.key = key.value_or(packet::FlowKey{}),
                .packets = sample.rate,
                .bytes = std::uint64_t{sample.rate} * sample.length,
                .dropped = is_drop(sample.fate) ? sample.rate : 0};
    tally.key.in = sample.in;
    entries_.push_back({now_, tally, key.has_value()});
}

double Talkers::seconds() const {
    return std::chrono::duration<double>{std::min(now_ - start_, options_.window)}.count();
}

Talkers::Tally Talkers::total() const {
    Tally sum;
    for (const Entry& entry : entries_) sum.add(entry.tally);
    return sum;
}

std::vector<Talkers::Tally> Talkers::busiest(Group group) const {
    using packet::FlowKey;
    const auto hash = [seed = os::secret_seed()](const FlowKey& key) {
        return packet::keyed_hash(key, seed);
    };
    std::unordered_map<FlowKey, Tally, decltype(hash)> sums{entries_.size(), hash};
    for (const Entry& entry : entries_) {
        if (!entry.is_ip) continue;
        const FlowKey& key = entry.tally.key;
        const packet::IpAddress address = group == Group::source ? key.src() : key.dst();
        sums[group == Group::flow ? key : FlowKey::of(address, address, {})].add(entry.tally);
    }
    std::vector<Tally> rows;
    rows.reserve(sums.size());
    for (const auto& [key, sum] : sums) rows.push_back(sum);
    const std::size_t count = std::min(options_.rows, rows.size());
    std::ranges::partial_sort(rows, rows.begin() + static_cast<std::ptrdiff_t>(count), std::greater{},
                              options_.by_bytes ? &Tally::bytes : &Tally::packets);
    rows.resize(count);
    return rows;
}

std::string Talkers::to_text(const config::Config& config) const {
    const auto rate = [&](std::uint64_t count) { return scaled(ratio(count, seconds())); };
    const Tally all = total();
    std::string text = fmt::format("Last {:.1f} s: {} packets/s, {} bit/s, {} dropped, from {} samples\n",
                                   seconds(), rate(all.packets), rate(8 * all.bytes),
                                   percent(ratio(all.dropped, all.packets)), grouped(entries_.size()));
    const auto add_list = [&](Group group, std::string_view heading, auto describe) {
        text += fmt::format("PACKETS/S   BIT/S  DROPPED  {}\n", heading);
        for (const Tally& row : busiest(group)) {
            text += fmt::format(
                "{:>9}{:>8}{:>9}  {}{}\n", rate(row.packets), rate(8 * row.bytes),
                percent(ratio(row.dropped, row.packets)), describe(row.key),
                group == Group::destination ? "" : " on " + printable(ingress_name(config, row.key)));
        }
    };
    add_list(Group::source, "SOURCE", [](const packet::FlowKey& key) { return to_string(key.src()); });
    add_list(Group::destination, "DESTINATION",
             [](const packet::FlowKey& key) { return to_string(key.dst()); });
    add_list(Group::flow, "FLOW", flow_text);
    return text;
}

std::string Talkers::to_json(const config::Config& config) const {
    const auto with_rates = [&](Json fields, const Tally& tally) {
        fields["packets_per_second"] = std::round(10 * ratio(tally.packets, seconds())) / 10;
        fields["bits_per_second"] = std::round(ratio(8 * tally.bytes, seconds()));
        fields["dropped_per_second"] = std::round(10 * ratio(tally.dropped, seconds())) / 10;
        return fields;
    };
    Json json = with_rates({{"seconds", seconds()}, {"samples", entries_.size()}}, total());
    const auto add_list = [&](Group group, const char* name, auto describe) {
        Json& list = json[name] = Json::array();
        for (const Tally& row : busiest(group)) {
            list.push_back(with_rates(describe(row.key), row));
            if (group != Group::destination) list.back()["interface"] = ingress_name(config, row.key);
        }
    };
    using packet::FlowKey;
    add_list(Group::source, "sources",
             [](const FlowKey& key) { return Json{{"address", to_string(key.src())}}; });
    add_list(Group::destination, "destinations",
             [](const FlowKey& key) { return Json{{"address", to_string(key.dst())}}; });
    add_list(Group::flow, "flows", [](const FlowKey& key) {
        const auto port = [&](std::uint16_t number) {
            return key.has(FlowKey::has_ports) ? Json(number) : Json();
        };
        return Json{{"proto", config::protocol_name(key.protocol)},
                    {"src", to_string(key.src())},
                    {"dst", to_string(key.dst())},
                    {"sport", port(key.sport())},
                    {"dport", port(key.dport())}};
    });
    return json.dump(-1, ' ', false, Json::error_handler_t::replace) + '\n';
}

}  // namespace sluice::stats

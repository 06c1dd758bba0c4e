#include "sluice/stats/capture_text.hpp"

#include <fmt/chrono.h>
#include <fmt/format.h>

#include "sluice/config/values.hpp"
#include "sluice/packet/ethernet.hpp"
#include "sluice/text/printable.hpp"

namespace sluice::stats {
namespace {

std::optional<packet::FlowKey> flow_in(packet::Bytes frame) {
    const auto link = packet::parse_ethernet(frame);
    if (!link || !ip_family(link->type)) return std::nullopt;
    const packet::Bytes ip = frame.subspan(link->length);
    const packet::ParsedIp parsed =
        packet::parse_ip(*ip_family(link->type), ip, ip.size(), packet::Origin::capture);
    return parsed.has_key ? std::optional{parsed.summary.key} : std::nullopt;
}

std::string end_text(const packet::IpAddress& address, bool has_port, std::uint16_t port) {
    return has_port ? to_string(config::Endpoint{address, port}) : to_string(address);
}

std::string name_text(const std::string& name) {
    return name.find(' ') == std::string::npos ? printable(name) : '"' + printable(name) + '"';
}

std::string translation_text(const packet::FlowKey& from, const packet::FlowKey& to) {
    const bool has_ports = from.has(packet::FlowKey::has_ports);
    const std::string src = end_text(to.src(), has_ports, to.sport()),
                      dst = end_text(to.dst(), has_ports, to.dport());
    return (src != end_text(from.src(), has_ports, from.sport()) ? " snat=" + src : "") +
           (dst != end_text(from.dst(), has_ports, from.dport()) ? " dnat=" + dst : "");
}

}  // namespace

std::string verdict_text(const capture::Record& record, const config::Config& config,
                         const RouteFinder& route_to) {
    const capture::Facts& facts = record.facts;
    const bool is_forwarded = facts.fate == packet::Fate::forward;
    std::string text =
        is_drop(facts.fate) ? fmt::format("drop ({})", name(facts.fate)) : std::string{name(facts.fate)};
    text += " in=" + name_text(config.interface(facts.in).name);
    if (is_forwarded) text += " out=" + name_text(config.interface(facts.out).name);
    text += facts.lookup == capture::Lookup::hit    ? " cache=hit"
            : facts.lookup == capture::Lookup::miss ? " cache=miss"
                                                    : " cache=unused";
    if (!record.rule.empty()) text += " rule=" + name_text(record.rule);
    const std::optional<packet::FlowKey> flow = flow_in(record.frame);
    if (flow && (facts.is_routed || facts.fate == packet::Fate::blackhole)) {
        if (const auto prefix = route_to(facts.translation.value_or(*flow).dst()))
            text += " route=" + to_string(*prefix);
    }
    if (facts.gateway) text += " via=" + to_string(*facts.gateway);
    if (flow && facts.translation) text += translation_text(*flow, *facts.translation);
    if (facts.segment_size != 0) text += fmt::format(" gso_size={}", facts.segment_size);
    return text;
}

std::string packet_text(const capture::Record& record) {
    std::string what = "frame";
    if (const std::optional<packet::FlowKey> flow = flow_in(record.frame)) {
        const bool has_ports = flow->has(packet::FlowKey::has_ports);
        what = fmt::format("{} {} > {}", config::protocol_name(flow->protocol),
                           end_text(flow->src(), has_ports, flow->sport()),
                           end_text(flow->dst(), has_ports, flow->dport()));
    } else if (const auto link = packet::parse_ethernet(record.frame)) {
        what = fmt::format("{} {} > {}",
                           link->type == packet::EtherType::arp
                               ? "arp"
                               : fmt::format("{:#06x}", fmt::underlying(link->type)),
                           to_string(packet::load<packet::MacAddress>(&record.frame[packet::ethernet::src])),
                           to_string(packet::load<packet::MacAddress>(record.frame.data())));
    }
    const auto microseconds =
        std::chrono::floor<std::chrono::microseconds>(record.facts.time.time_since_epoch()).count();
    return fmt::format("{:%H:%M:%S}.{:06} {} {} bytes",
                       fmt::localtime(std::chrono::system_clock::to_time_t(record.facts.time)),
                       microseconds % 1'000'000, what, record.frame.size());
}

}  // namespace sluice::stats

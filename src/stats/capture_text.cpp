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

std::string name_text(const std::string& name) {
    return name.find(' ') == std::string::npos ? printable(name) : '"' + printable(name) + '"';
}

std::string translation_text(const packet::FlowKey& from, const packet::FlowKey& to) {
    const bool has_ports = from.has(packet::FlowKey::has_ports);
    const std::string src = config::endpoint_text({to.src(), to.sport()}, has_ports),
                      dst = config::endpoint_text({to.dst(), to.dport()}, has_ports);
    return (src != config::endpoint_text({from.src(), from.sport()}, has_ports) ? " snat=" + src : "") +
           (dst != config::endpoint_text({from.dst(), from.dport()}, has_ports) ? " dnat=" + dst : "");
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
                           config::endpoint_text({flow->src(), flow->sport()}, has_ports),
                           config::endpoint_text({flow->dst(), flow->dport()}, has_ports));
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

#include <utility>

#include <fmt/format.h>
#include <nlohmann/json.hpp>

#include "sluice/config/values.hpp"
#include "sluice/replay/comparison.hpp"
#include "sluice/text/numbers.hpp"

namespace sluice::replay {
namespace {

using Json = nlohmann::ordered_json;

std::string counted(std::uint64_t count, std::string_view noun) {
    return fmt::format("{} {}{}", grouped(count), noun, count == 1 ? "" : "s");
}

std::string text_of(const Comparison::Flow& flow) {
    return endpoint_text(flow.src, flow.has_ports) + " -> " + endpoint_text(flow.dst, flow.has_ports);
}

std::string text_of(const Comparison::Treatment& treatment) {
    std::string text{treatment.action};
    if (!treatment.out.empty()) text += " to " + printable(treatment.out);
    if (treatment.mark) text += fmt::format(" with dscp {}", static_cast<unsigned>(*treatment.mark));
    if (treatment.translated) text += " as " + text_of(*treatment.translated);
    return text;
}

std::string text_of(const Comparison::Cause& cause) {
    std::string text =
        cause.rule ? printable(fmt::format("rule {} ({})", cause.rule->name, line_of(cause.rule->where)))
                   : "no rule";
    if (is_drop(cause.fate) && cause.fate != packet::Fate::rule)
        text += fmt::format(", {}", name(cause.fate));
    return text;
}

Json json_of(const Comparison::Flow& flow) {
    return {{"src", to_string(flow.src.address)},
            {"dst", to_string(flow.dst.address)},
            {"sport", flow.has_ports ? Json(flow.src.port) : Json()},
            {"dport", flow.has_ports ? Json(flow.dst.port) : Json()}};
}

Json json_of(const Comparison::Treatment& treatment) {
    return {{"action", std::string{treatment.action}},
            {"out", treatment.out.empty() ? Json() : Json(std::string{treatment.out})},
            {"dscp", treatment.mark ? Json(static_cast<unsigned>(*treatment.mark)) : Json()},
            {"translated", treatment.translated ? json_of(*treatment.translated) : Json()}};
}

Json json_of(const Comparison::Cause& cause) {
    return {{"rule", cause.rule ? Json(cause.rule->name) : Json()},
            {"rule_at", cause.rule ? Json(line_of(cause.rule->where)) : Json()},
            {"reason", is_drop(cause.fate) ? Json(std::string{name(cause.fate)}) : Json()}};
}

std::string dumped(const Json& json) {
    return json.dump(-1, ' ', false, Json::error_handler_t::replace);
}

}  // namespace

std::string Comparison::to_text() const {
    constexpr std::size_t most_shown = 20;
    if (changes_.empty()) return fmt::format("No change in {}.\n", counted(compared_, "packet"));
    std::string text = fmt::format("Changed: {}, with {} of {}.\n", counted(changed_flows(), "flow"),
                                   grouped(changed_packets_), counted(compared_, "packet"));
    for (const auto& [causes, traffic, changes] : groups()) {
        text += fmt::format("\n{}\n  old: {}\n  new: {}\n", counted(traffic.packets, "packet"),
                            text_of(causes[old_side]), text_of(causes[new_side]));
        for (const auto* each : std::span{changes}.first(std::min(changes.size(), most_shown))) {
            const auto& [change, share] = *each;
            text += fmt::format("{:>9}  {} {}: was {}, now {}\n", grouped(share.packets),
                                config::protocol_name(change.flow.protocol), text_of(change.flow),
                                text_of(change.treatments[old_side]), text_of(change.treatments[new_side]));
        }
        if (changes.size() > most_shown)
            text += fmt::format("{:>9}  and {} more, which --json lists\n", "", changes.size() - most_shown);
    }
    return text;
}

void Comparison::write_json(std::FILE* out) const {
    fmt::print(out, R"({{"packets":{},"changed_packets":{},"changed_flows":{},"changes":[)", compared_,
               changed_packets_, changed_flows());
    for (const char* before_group = ""; const auto& [causes, traffic, changes] : groups()) {
        fmt::print(out, R"({}{{"old":{},"new":{},"packets":{},"bytes":{},"flows":[)",
                   std::exchange(before_group, ","), dumped(json_of(causes[old_side])),
                   dumped(json_of(causes[new_side])), traffic.packets, traffic.bytes);
        for (const char* before_flow = ""; const auto* each : changes) {
            const auto& [change, share] = *each;
            Json flow = json_of(change.flow);
            flow["proto"] = config::protocol_name(change.flow.protocol);
            flow["packets"] = share.packets;
            flow["bytes"] = share.bytes;
            flow["old"] = json_of(change.treatments[old_side]);
            flow["new"] = json_of(change.treatments[new_side]);
            fmt::print(out, "{}{}", std::exchange(before_flow, ","), dumped(flow));
        }
        fmt::print(out, "]}}");
    }
    fmt::print(out, "]}}\n");
}

}  // namespace sluice::replay

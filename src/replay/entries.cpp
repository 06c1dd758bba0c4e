#include "sluice/replay/entries.hpp"

#include <fmt/format.h>

#include "sluice/classify/explanation.hpp"
#include "sluice/config/interface_table.hpp"
#include "sluice/packet/ethernet.hpp"
#include "sluice/trace/link_layer.hpp"

namespace sluice::replay {
namespace {

std::string label_of(const trace::Frame& frame) {
    return frame.interface_name.empty() ? std::to_string(frame.interface) : printable(frame.interface_name);
}

}  // namespace

std::optional<packet::FlowKey> flow_of(const trace::Frame& frame) {
    const std::optional<trace::IpPacket> ip = trace::find_ip(frame);
    if (!ip) return std::nullopt;
    const packet::ParsedIp parsed = parse_ip(ip->family, ip->bytes, ip->wire_length, packet::Origin::capture);
    return parsed.has_key ? std::optional{parsed.summary.key} : std::nullopt;
}

Entries::Entries(const config::Config& config, const std::optional<std::string>& given) : config_(config) {
    if (!given) return;
    const config::InterfaceTable interfaces{config.interfaces};
    const auto entry_named = [&](std::string_view name) {
        return name == "auto" ? interfaces.find_device(name) : interfaces.named(name);
    };
    if (given->find('=') == std::string::npos || interfaces.find_device(*given)) {
        const std::optional<packet::InterfaceId> entry = entry_named(*given);
        is_auto_ = !entry;
        usual_ = entry.value_or(usual_);
        return;
    }
    for (std::string_view rest = *given; !rest.empty();) {
        const std::string_view pair = rest.substr(0, rest.find(','));
        rest.remove_prefix(std::min(pair.size() + 1, rest.size()));
        const std::size_t sign = pair.find('=');
        if (sign == std::string_view::npos || sign == 0)
            throw InputError("--in: write " + quote(pair) +
                             " as CAPTURED=INTERFACE, as in eth0=lan,eth1=wan");
        if (!mappings_.emplace(pair.substr(0, sign), Mapping{entry_named(pair.substr(sign + 1))}).second)
            throw InputError("--in names " + quote(pair.substr(0, sign)) + " twice: remove one");
    }
}

std::optional<packet::InterfaceId> Entries::choose(const trace::Frame& frame,
                                                   const classify::Tables& tables) {
    if (is_auto_) return route_back(frame, tables);
    if (mappings_.empty()) {
        constexpr std::size_t most_shown = 8;
        if (captured_on_.size() < most_shown && !captured_on_.contains(frame.interface))
            captured_on_.emplace(frame.interface, label_of(frame));
        return std::nullopt;
    }
    auto found = mappings_.find(frame.interface_name);
    if (found == mappings_.end()) found = mappings_.find(std::to_string(frame.interface));
    if (found == mappings_.end())
        throw InputError(fmt::format(
            "the capture has packets from interface '{0}', which --in leaves out: add {0}=NAME, or {0}=auto",
            label_of(frame)));
    Mapping& mapping = found->second;
    mapping.is_used = true;
    return mapping.entry ? by_tag(frame, *mapping.entry) : route_back(frame, tables);
}

std::optional<packet::InterfaceId> Entries::route_back(const trace::Frame& frame,
                                                       const classify::Tables& tables) {
    const std::optional<packet::FlowKey> flow = flow_of(frame);
    if (!flow) return std::nullopt;
    const std::optional<packet::InterfaceId> entry =
        classify::interface_towards_source(config_, tables, *flow);
    if (!entry) ++without_route_;
    return entry;
}

packet::InterfaceId Entries::by_tag(const trace::Frame& frame, packet::InterfaceId port) const {
    const auto header =
        frame.link == trace::LinkType::ethernet ? packet::parse_ethernet(frame.bytes) : std::nullopt;
    for (std::size_t id = 0; header && header->tags == 1 && id < config_.interfaces.size(); ++id) {
        const config::Interface& each = config_.interfaces[id];
        if (each.parent == port && each.vlan == config::VlanId{header->outer_vlan})
            return static_cast<packet::InterfaceId>(id);
    }
    return port;
}

std::vector<std::string> Entries::notices() const {
    const std::string usual = quote(config_.interface(usual_).name);
    std::vector<std::string> found;
    if (captured_on_.size() > 1) {
        std::string example;
        for (const auto& [number, label] : captured_on_)
            example += (example.empty() ? "" : ",") + label + "=NAME";
        found.push_back(
            fmt::format("the capture has several interfaces, and all its packets entered at {}: "
                        "to tell them apart, give --in auto or --in {}",
                        usual, example));
    }
    if (without_route_ != 0)
        found.push_back(fmt::format("{} packets have no route back to their source, and entered at {}",
                                    without_route_, usual));
    for (const auto& [name, mapping] : mappings_)
        if (!mapping.is_used) found.push_back("the capture has no packet from interface " + quote(name));
    return found;
}

}  // namespace sluice::replay

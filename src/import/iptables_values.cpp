#include "iptables_values.hpp"

#include "features.hpp"
#include "field_text.hpp"
#include "sluice/config/values.hpp"
#include "sluice/text/names.hpp"

namespace sluice::import {
namespace {

/// iptables' names for ICMP types and codes, where a config has other names.
constexpr text::Named<std::array<const char*, 2>> icmp_aliases[] = {
    {"ping", {"8", "128"}},
    {"pong", {"0", "129"}},
    {"ttl-exceeded", {"11", "3"}},
    {"ttl-zero-during-transit", {"11/0", "3/0"}},
    {"ttl-zero-during-reassembly", {"11/1", "3/1"}},
    {"network-unreachable", {"3/0"}},
    {"host-unreachable", {"3/1"}},
    {"protocol-unreachable", {"3/2"}},
    {"port-unreachable", {"3/3", "1/4"}},
    {"fragmentation-needed", {"3/4"}},
    {"source-route-failed", {"3/5"}},
    {"network-unknown", {"3/6"}},
    {"host-unknown", {"3/7"}},
    {"network-prohibited", {"3/9"}},
    {"host-prohibited", {"3/10"}},
    {"TOS-network-unreachable", {"3/11"}},
    {"TOS-host-unreachable", {"3/12"}},
    {"communication-prohibited", {"3/13", "1/1"}},
    {"host-precedence-violation", {"3/14"}},
    {"precedence-cutoff", {"3/15"}},
    {"network-redirect", {"5/0"}},
    {"host-redirect", {"5/1"}},
    {"TOS-network-redirect", {"5/2"}},
    {"TOS-host-redirect", {"5/3"}},
    {"ip-header-bad", {"12/0"}},
    {"required-option-missing", {"12/1"}},
    {"no-route", {nullptr, "1/0"}},
    {"beyond-scope", {nullptr, "1/2"}},
    {"address-unreachable", {nullptr, "1/3"}},
    {"failed-policy", {nullptr, "1/5"}},
    {"reject-route", {nullptr, "1/6"}},
    {"bad-header", {nullptr, "4/0"}},
    {"unknown-header-type", {nullptr, "4/1"}},
    {"unknown-option", {nullptr, "4/2"}},
    {"router-solicitation", {"10", "133"}},
    {"router-advertisement", {"9", "134"}},
    {"neighbor-solicitation", {nullptr, "135"}},
    {"neighbour-solicitation", {nullptr, "135"}},
    {"neighbor-advertisement", {nullptr, "136"}},
    {"neighbour-advertisement", {nullptr, "136"}},
    {"redirect", {"5", "137"}}};

/// iptables fills an IPv4 address up with zeros, so `10/8` is 10.0.0.0/8.
std::string with_all_octets(std::string_view prefix) {
    const std::string_view address = prefix.substr(0, prefix.find('/'));
    std::string whole{address};
    const bool is_decimal = address.find_first_not_of("0123456789.") == std::string_view::npos;
    while (is_decimal && std::ranges::count(whole, '.') < 3) whole += ".0";
    return whole.append(prefix.substr(address.size()));
}

}  // namespace

std::vector<std::string_view> split_at(char separator, std::string_view text) {
    std::vector<std::string_view> parts;
    for (std::size_t at = 0; at <= text.size(); at += parts.back().size() + 1)
        parts.push_back(text.substr(at, text.find(separator, at) - at));
    return parts;
}

Cases on_interface(Field field, std::string_view name) {
    const bool wildcard = name.ends_with('+');
    return where(field, values_of({interface_span(name.substr(0, name.size() - wildcard), wildcard)}));
}

Cases in_ranges(Field field, std::string_view text) {
    std::vector<Span> spans;
    for (const std::string_view range : split_at(',', text)) {
        const std::vector<std::string_view> ends = split_at(':', range);
        const Span span{ends.front().empty() ? 0 : read_number(field, ends.front()),
                        ends.back().empty() ? highest_of(field) : read_number(field, ends.back())};
        if (ends.size() > 2 || range.empty() || span.low > span.high)
            throw Unsupported("the range " + quote(range));
        spans.push_back(span);
    }
    return where(field, values_of(std::move(spans)));
}

Cases in_states(std::string_view text) {
    std::vector<Span> states;
    Cases translated;
    for (const std::string_view name : split_at(',', text)) {
        if (name == "SNAT") throw Unsupported("the state SNAT");
        if (name == "DNAT") translated = where(Field::has_dnat, just(true));
        if (name == "DNAT" || name == "UNTRACKED") continue;
        states.push_back(just(config::parse_state(name))->spans[0]);
    }
    std::ranges::sort(states);
    return either(where(Field::state, values_of(std::move(states))), translated);
}

Cases with_flags(std::string_view examined_names, std::string_view set_names) {
    const auto examined = static_cast<unsigned>(config::parse_tcp_flags(examined_names));
    const auto set = static_cast<unsigned>(config::parse_tcp_flags(set_names));
    std::vector<Span> passing;
    for (Number flags = 0; flags <= UINT8_MAX; ++flags)
        if ((flags & examined) == set) passing.push_back({flags, flags});
    return where(Field::tcp_flags, values_of(std::move(passing)));
}

Cases of_icmp_type(std::string_view text, packet::Family family) {
    if (text == "any" || (text == "255" && family == packet::Family::ipv4)) return always;
    for (const auto& [name, numbers] : icmp_aliases)
        if (const char* alias = numbers.at(static_cast<std::size_t>(family));
            alias != nullptr && text::equal_ignoring_case(name, text))
            text = alias;
    const std::vector<std::string_view> parts = split_at('/', text);
    Cases type = where(Field::icmp_type, just(read_number(Field::icmp_type, parts[0], family)));
    if (parts.size() == 1) return type;
    return both(type, where(Field::icmp_code, just(read_number(Field::icmp_code, parts[1], family))));
}

config::AddressRange read_iptables_addresses(std::string_view text) {
    return read_addresses(with_all_octets(text));
}

std::string rejection_named(const std::string& name) {
    if (name == "tcp-rst") return "tcp-reset";
    return name + (name.ends_with("-unreach") ? "able" : name.ends_with("-prohib") ? "ited" : "");
}

Cases of_address_types(std::string_view text, bool of_source) {
    Cases cases;
    for (const std::string_view type : split_at(',', text))
        cases = either(cases, of_address_type(type, of_source));
    return cases;
}

std::pair<unsigned, unsigned> tos_and_mask(std::string_view text) {
    const std::vector<std::string_view> halves = split_at('/', text);
    const auto byte = [](std::string_view half) { return config::parse_number(half, "a TOS", 0, UINT8_MAX); };
    if (!text.empty() && std::isdigit(static_cast<unsigned char>(text[0])) != 0)
        return {byte(halves[0]), halves.size() == 1 ? UINT8_MAX : byte(halves[1])};
    return {text::choose<unsigned>("TOS", text,
                                   {{"Minimize-Delay", 16},
                                    {"Maximize-Throughput", 8},
                                    {"Maximize-Reliability", 4},
                                    {"Minimize-Cost", 2},
                                    {"Normal-Service", 0}}),
            0x3f};
}

}  // namespace sluice::import

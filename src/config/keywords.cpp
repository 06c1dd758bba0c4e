#include "sluice/config/values.hpp"
#include "sluice/text/names.hpp"

namespace sluice::config {
namespace {

/// From IANA's registry of protocol numbers. A number's first name is the one that is shown.
constexpr text::Named<std::uint8_t> protocol_numbers[] = {
    {"tcp", 6},    {"udp", 17},   {"icmp", 1},      {"icmpv6", 58}, {"sctp", 132},
    {"igmp", 2},   {"ipip", 4},   {"dccp", 33},     {"gre", 47},    {"esp", 50},
    {"ah", 51},    {"rsvp", 46},  {"eigrp", 88},    {"ospf", 89},   {"pim", 103},
    {"vrrp", 112}, {"l2tp", 115}, {"udplite", 136}, {"icmp6", 58},  {"ipv6-icmp", 58}};

/// RFC 2474, 2597, 3246, 5865 and 8622.
constexpr text::Named<std::uint8_t> dscp_numbers[] = {
    {"ef", 46},   {"af11", 10}, {"af12", 12}, {"af13", 14},  {"af21", 18}, {"af22", 20}, {"af23", 22},
    {"af31", 26}, {"af32", 28}, {"af33", 30}, {"af41", 34},  {"af42", 36}, {"af43", 38}, {"cs0", 0},
    {"cs1", 8},   {"cs2", 16},  {"cs3", 24},  {"cs4", 32},   {"cs5", 40},  {"cs6", 48},  {"cs7", 56},
    {"be", 0},    {"le", 1},    {"va", 44},   {"default", 0}};

constexpr text::Named<packet::HashKind> hash_kinds[] = {{"auto", packet::HashKind::automatic},
                                                        {"rss", packet::HashKind::rss},
                                                        {"crc32c", packet::HashKind::crc32c},
                                                        {"xor", packet::HashKind::xor_fold}};

bool looks_numeric(std::string_view text) {
    return text.find_first_of("-0123456789") == 0;
}

}  // namespace

bool parse_bool(std::string_view text) {
    return text::choose<bool>(
        "boolean", text,
        {{"true", true}, {"false", false}, {"yes", true}, {"no", false}, {"on", true}, {"off", false}});
}

Action parse_action(std::string_view text) {
    constexpr text::Named<Action> synonyms[] = {{"accept", Action::forward},
                                                {"permit", Action::forward},
                                                {"allow", Action::forward},
                                                {"deny", Action::drop}};
    for (const auto& [word, action] : synonyms) {
        if (text::equal_ignoring_case(word, text)) return action;
    }
    if (text::equal_ignoring_case(text, "log"))
        throw InputError("'log' is not an action: write 'log: true', with 'action: continue' to go on");
    for (const std::string_view word : {"masquerade", "snat", "dnat"}) {
        if (text::equal_ignoring_case(text, word))
            throw InputError(quote(text) +
                             " is not an action: it goes under 'nat', as in {out: wan, snat: masquerade}");
    }
    std::vector<std::string_view> names;
    while (!info(static_cast<Action>(names.size())).name.empty())
        names.push_back(info(static_cast<Action>(names.size())).name);
    return static_cast<Action>(text::choose_name("action", text, names));
}

ConnectionState parse_state(std::string_view text) {
    using enum ConnectionState;
    return text::choose<ConnectionState>(
        "state", text,
        {{"new", unanswered}, {"established", established}, {"related", related}, {"invalid", invalid}});
}

Range<ReversePath> parse_rpf_mode(std::string_view text) {
    using enum ReversePath;
    return {text::choose<ReversePath>("mode", text, {{"strict", elsewhere}, {"loose", none}}), none};
}

packet::Rejection parse_rejection(std::string_view text) {
    using enum packet::Rejection;
    for (const std::string_view prefix : {"icmp-", "icmp6-"}) {
        if (text.starts_with(prefix)) text.remove_prefix(prefix.size());
    }
    return text::choose<packet::Rejection>("rejection", text,
                                           {{"tcp-reset", tcp_reset},
                                            {"port-unreachable", port_unreachable},
                                            {"host-unreachable", host_unreachable},
                                            {"addr-unreachable", host_unreachable},
                                            {"net-unreachable", net_unreachable},
                                            {"no-route", net_unreachable},
                                            {"prot-unreachable", protocol_unreachable},
                                            {"proto-unreachable", protocol_unreachable},
                                            {"admin-prohibited", admin_prohibited},
                                            {"adm-prohibited", admin_prohibited},
                                            {"host-prohibited", host_prohibited},
                                            {"net-prohibited", net_prohibited},
                                            {"policy-fail", policy_fail},
                                            {"reject-route", reject_route}});
}

packet::Protocol parse_protocol(std::string_view text) {
    if (looks_numeric(text)) return static_cast<packet::Protocol>(parse_number(text, "a protocol", 0, 255));
    return packet::Protocol{text::choose("protocol", text, protocol_numbers)};
}

std::string protocol_name(packet::Protocol protocol) {
    for (const auto& [name, number] : protocol_numbers) {
        if (packet::Protocol{number} == protocol) return std::string(name);
    }
    return std::to_string(static_cast<unsigned>(protocol));
}

Dscp parse_dscp(std::string_view text) {
    if (looks_numeric(text)) return static_cast<Dscp>(parse_number(text, "a DSCP", 0, 63));
    return Dscp{text::choose("DSCP", text, dscp_numbers)};
}

packet::HashKind parse_hash(std::string_view text) {
    return text::choose("hash", text, hash_kinds);
}

std::string_view hash_name(packet::HashKind hash) {
    return std::ranges::find(hash_kinds, hash, &text::Named<packet::HashKind>::value)->name;
}

std::string parse_policy(std::string_view text) {
    const auto names = cache::policy_names();
    return std::string(names[text::choose_name("policy", text, names)]);
}

}  // namespace sluice::config

// The names of services, TCP flags, and ICMP types and codes.

#include <fmt/format.h>
#include <fmt/ranges.h>
#include <netdb.h>

#include "sluice/config/values.hpp"
#include "sluice/text/names.hpp"

namespace sluice::config {
namespace {

/// These mean the same on every machine, whether or not it has /etc/services.
constexpr text::Named<std::uint16_t> services[] = {
    {"ftp-data", 20},      {"ftp", 21},     {"ssh", 22},         {"telnet", 23},       {"smtp", 25},
    {"domain", 53},        {"dns", 53},     {"bootps", 67},      {"bootpc", 68},       {"tftp", 69},
    {"http", 80},          {"www", 80},     {"kerberos", 88},    {"pop3", 110},        {"auth", 113},
    {"ident", 113},        {"ntp", 123},    {"netbios-ns", 137}, {"netbios-dgm", 138}, {"netbios-ssn", 139},
    {"imap", 143},         {"snmp", 161},   {"bgp", 179},        {"ldap", 389},        {"https", 443},
    {"microsoft-ds", 445}, {"smb", 445},    {"isakmp", 500},     {"syslog", 514},      {"submission", 587},
    {"ldaps", 636},        {"rsync", 873},  {"imaps", 993},      {"pop3s", 995},       {"openvpn", 1194},
    {"nfs", 2049},         {"mysql", 3306}, {"rdp", 3389},       {"sip", 5060},        {"postgresql", 5432}};

/// From the lowest bit on, and then other words.
constexpr text::Named<std::uint8_t> tcp_flag_bits[] = {{"fin", 1},  {"syn", 2},  {"rst", 4},   {"psh", 8},
                                                       {"ack", 16}, {"urg", 32}, {"ecn", 64},  {"cwr", 128},
                                                       {"ece", 64}, {"none", 0}, {"all", 0x3f}};

struct IcmpName {
    std::optional<std::uint8_t> ipv4, ipv6;
};

/// nftables' names.
constexpr text::Named<IcmpName> icmp_types[] = {{"echo-request", {8, 128}},
                                                {"echo-reply", {0, 129}},
                                                {"destination-unreachable", {3, 1}},
                                                {"time-exceeded", {11, 3}},
                                                {"parameter-problem", {12, 4}},
                                                {"packet-too-big", {{}, 2}},
                                                {"source-quench", {4}},
                                                {"redirect", {5}},
                                                {"router-advertisement", {9}},
                                                {"router-solicitation", {10}},
                                                {"timestamp-request", {13}},
                                                {"timestamp-reply", {14}},
                                                {"info-request", {15}},
                                                {"info-reply", {16}},
                                                {"address-mask-request", {17}},
                                                {"address-mask-reply", {18}},
                                                {"mld-listener-query", {{}, 130}},
                                                {"mld-listener-report", {{}, 131}},
                                                {"mld-listener-done", {{}, 132}},
                                                {"mld-listener-reduction", {{}, 132}},
                                                {"nd-router-solicit", {{}, 133}},
                                                {"nd-router-advert", {{}, 134}},
                                                {"nd-neighbor-solicit", {{}, 135}},
                                                {"nd-neighbor-advert", {{}, 136}},
                                                {"nd-redirect", {{}, 137}},
                                                {"router-renumbering", {{}, 138}},
                                                {"ind-neighbor-solicit", {{}, 141}},
                                                {"ind-neighbor-advert", {{}, 142}},
                                                {"mld2-listener-report", {{}, 143}}};

constexpr text::Named<IcmpName> icmp_codes[] = {
    {"net-unreachable", {0}},      {"host-unreachable", {1}},     {"prot-unreachable", {2}},
    {"port-unreachable", {3, 4}},  {"frag-needed", {4}},          {"net-prohibited", {9}},
    {"host-prohibited", {10}},     {"admin-prohibited", {13, 1}}, {"no-route", {{}, 0}},
    {"addr-unreachable", {{}, 3}}, {"policy-fail", {{}, 5}},      {"reject-route", {{}, 6}}};

template <class Number>
std::vector<Range<Number>> parse_icmp(std::string_view text, std::string_view what, const auto& names) {
    std::vector<Range<Number>> ranges;
    const auto add = [&](packet::Family family, Range<std::uint8_t> range) {
        ranges.push_back({icmp_number<Number>(family, range.low), icmp_number<Number>(family, range.high)});
    };
    if (text.find_first_of("-0123456789") == 0) {
        const auto range = parse_range<std::uint8_t>(text, [](std::string_view end) -> std::uint8_t {
            return parse_number(end, "an ICMP type or code", 0, 255);
        });
        for (const packet::Family family : {packet::Family::ipv4, packet::Family::ipv6}) add(family, range);
    } else {
        const auto [ipv4, ipv6] = text::choose(what, text, names);
        if (ipv4) add(packet::Family::ipv4, {*ipv4, *ipv4});
        if (ipv6) add(packet::Family::ipv6, {*ipv6, *ipv6});
    }
    return ranges;
}

}  // namespace

std::optional<std::uint16_t> port_of_service(std::string_view name) {
    if (name.empty() || name[0] < 'A' || name.find('\0') != std::string_view::npos) return std::nullopt;
    const std::string lower = text::lower_case(name);
    for (const auto& [known, port] : services) {
        if (known == lower) return port;
    }
    servent entry{};
    servent* found = nullptr;
    std::array<char, 1024> strings{};
    getservbyname_r(lower.c_str(), nullptr, &entry, strings.data(), strings.size(), &found);
    return found ? std::optional{packet::swap16(found->s_port)} : std::nullopt;
}

TcpFlags parse_tcp_flags(std::string_view text) {
    constexpr std::string_view separators = ",| ";
    unsigned flags = 0;
    do {
        flags |= text::choose("TCP flag", text.substr(0, text.find_first_of(separators)), tcp_flag_bits);
        text.remove_prefix(
            std::min(text.find_first_not_of(separators, text.find_first_of(separators)), text.size()));
    } while (!text.empty());
    return static_cast<TcpFlags>(flags);
}

std::string tcp_flags_name(TcpFlags flags) {
    std::vector<std::string_view> names;
    for (const auto& [name, bit] : std::span{tcp_flag_bits}.first(8)) {
        if ((static_cast<unsigned>(flags) & bit) != 0) names.push_back(name);
    }
    return names.empty() ? "none" : fmt::to_string(fmt::join(names, ","));
}

TcpFlagsTest parse_tcp_flags_test(std::string_view text) {
    const auto [set, examined] = split_range(text, "/");
    const TcpFlagsTest test{static_cast<std::uint8_t>(parse_tcp_flags(set)),
                            static_cast<std::uint8_t>(parse_tcp_flags(examined))};
    if (test.examined != 0 && (test.set & ~test.examined) == 0) return test;
    throw InputError(quote(text) +
                     " is not a test of TCP flags: write SET/EXAMINED, where each flag that is set "
                     "is also examined, as in syn/syn,ack or none/all");
}

std::vector<Range<IcmpType>> parse_icmp_types(std::string_view text) {
    return parse_icmp<IcmpType>(text, "ICMP type", icmp_types);
}

std::vector<Range<IcmpCode>> parse_icmp_codes(std::string_view text) {
    return parse_icmp<IcmpCode>(text, "ICMP code", icmp_codes);
}

}  // namespace sluice::config

#include <charconv>
#include <cmath>

#include <fmt/format.h>

#include "sluice/config/values.hpp"
#include "sluice/text/names.hpp"
#include "sluice/text/printable.hpp"

namespace sluice::config {
namespace {

/// A decimal number times the unit after it, if that comes to a whole number of the smallest unit.
std::optional<std::uint64_t> scaled(std::string_view text,
                                    std::span<const text::Named<std::uint64_t>> units) {
    const std::string_view digits = text.substr(0, text.find_first_not_of("0123456789."));
    std::string_view suffix = text.substr(digits.size());
    suffix.remove_prefix(std::min(suffix.find_first_not_of(" \t"), suffix.size()));

    double number = 0;
    const auto [end, error] = std::from_chars(digits.begin(), digits.end(), number);
    if (error != std::errc{} || end != digits.end()) return std::nullopt;
    for (const auto& unit : units) {
        if (!text::equal_ignoring_case(unit.name, suffix)) continue;
        const double product = number * static_cast<double>(unit.value);
        constexpr double largest = 1ULL << 42;  // As milliseconds, this still fits 64 bits of nanoseconds.
        if (product > largest || std::abs(product - std::round(product)) > 1e-4) return std::nullopt;
        return std::llround(product);
    }
    return std::nullopt;
}

}  // namespace

std::uint64_t parse_number(std::string_view text, std::string_view what, std::uint64_t least,
                           std::uint64_t most) {
    const bool hexadecimal = text.starts_with("0x") || text.starts_with("0X");
    const std::string_view digits = text.substr(hexadecimal ? 2 : 0);
    std::uint64_t number = 0;
    const auto [end, error] = std::from_chars(digits.begin(), digits.end(), number, hexadecimal ? 16 : 10);
    if (error == std::errc{} && end == digits.end() && number >= least && number <= most) return number;
    const bool several = text.find(',') != std::string_view::npos;
    throw InputError(fmt::format("{} is not {}: give a whole number from {} to {}{}", quote(text), what,
                                 least, most, several ? ", without commas (a list is written [a, b])" : ""));
}

std::uint64_t parse_size(std::string_view text) {
    constexpr std::uint64_t kib = 1 << 10, mib = 1 << 20, gib = 1 << 30;
    static constexpr text::Named<std::uint64_t> units[] = {{"", 1},     {"b", 1},    {"bytes", 1}, {"k", kib},
                                                           {"kb", kib}, {"ki", kib}, {"kib", kib}, {"m", mib},
                                                           {"mb", mib}, {"mi", mib}, {"mib", mib}, {"g", gib},
                                                           {"gb", gib}, {"gi", gib}, {"gib", gib}};
    if (const auto bytes = scaled(text, units)) return *bytes;
    throw InputError(quote(text) +
                     " is not a size: give whole bytes, as in 8192, 8KiB or 1MiB, up to 4096GiB");
}

std::chrono::milliseconds parse_duration(std::string_view text) {
    static constexpr text::Named<std::uint64_t> units[] = {
        {"ms", 1},     {"", 1000},      {"s", 1000},      {"sec", 1000},
        {"m", 60'000}, {"min", 60'000}, {"h", 3'600'000}, {"d", 86'400'000}};
    if (const auto milliseconds = scaled(text, units)) return std::chrono::milliseconds(*milliseconds);
    throw InputError(quote(text) +
                     " is not a duration: give whole milliseconds, as in 250ms, 1.5s, 2m or 1h");
}

Timeout parse_timeout(std::string_view text) {
    if (text::equal_ignoring_case(text, "never")) return no_timeout;
    if (const Timeout timeout = parse_duration(text); timeout.count() != 0) return timeout;
    throw InputError("an entry with a timeout of 0 would expire at once: give a longer time, or 'never'");
}

Rate parse_rate(std::string_view text) {
    static constexpr text::Named<std::uint64_t> periods[] = {
        {"s", 1},       {"sec", 1},  {"second", 1},  {"m", 60},    {"min", 60},
        {"minute", 60}, {"h", 3600}, {"hour", 3600}, {"d", 86400}, {"day", 86400}};
    static constexpr text::Named<std::uint64_t> packets[] = {{"", 1}, {"packets", 1}, {"k", 1000}};
    static constexpr text::Named<std::uint64_t> packet_rates[] = {
        {"pps", 1}, {"kpps", 1000}, {"mpps", 1'000'000}};
    static constexpr text::Named<std::uint64_t> bits[] = {
        {"bit", 1},      {"kbit", 1000},      {"mbit", 1'000'000},  {"gbit", 1'000'000'000},
        {"bits", 1},     {"kbits", 1000},     {"mbits", 1'000'000}, {"gbits", 1'000'000'000},
        {"bps", 1},      {"kbps", 1000},      {"mbps", 1'000'000},  {"gbps", 1'000'000'000},
        {"bytes", 8},    {"kbytes", 8 << 10}, {"mbytes", 8 << 20},  {"kib", 8 << 10},
        {"mib", 8 << 20}};
    const std::size_t slash = text.find('/');
    std::string_view amount = text.substr(0, slash);
    amount = amount.substr(0, amount.find_last_not_of(" \t") + 1);
    const double seconds =
        slash == std::string_view::npos ? 1 : text::choose("unit of time", text.substr(slash + 1), periods);

    // A worker reads its clock once a burst, and may sleep for a millisecond, so a fast rate needs some
    // depth.
    const auto count =
        slash == std::string_view::npos ? scaled(amount, packet_rates) : scaled(amount, packets);
    if (count > 0U) {
        const double rate = static_cast<double>(*count) / seconds;
        return {Rate::Unit::packets, rate, std::max(5.0, rate / 200)};
    }
    if (const auto bit_count = scaled(amount, bits); bit_count > 0U && !amount.ends_with("Bps")) {
        const double rate = static_cast<double>(*bit_count) / 8 / seconds;
        // After a loss TCP may be silent for its least retransmission timeout, 200 ms. The bucket has to save
        // the tokens of that pause, or a single flow stays far below the rate.
        return {Rate::Unit::bytes, rate, std::max(3000.0, rate / 5)};
    }
    throw InputError(quote(text) + " is not a rate: write it as 100/s, 5/minute, 50Mbit/s or 2MiB/s");
}

Range<std::string_view> split_range(std::string_view text, std::string_view joints) {
    const auto joint = text.find_first_of(joints);
    if (joint == 0 || joint == std::string_view::npos || joint + 1 == text.size()) return {text, text};
    const std::string_view low = text.substr(0, joint);
    std::string_view high = text.substr(joint + 1);
    high.remove_prefix(std::min(high.find_first_not_of(" \t"), high.size()));
    return {low.substr(0, low.find_last_not_of(" \t") + 1), high};
}

TcpMss parse_tcp_mss(std::string_view text) {
    constexpr std::uint16_t least = 48;  // Linux ignores any less.
    if (text::equal_ignoring_case(text, "auto")) return TcpMss::fit_mtu;
    return static_cast<TcpMss>(parse_number(text, "a segment size, or 'auto'", least, 65535));
}

Ttl parse_ttl(std::string_view text) {
    return static_cast<Ttl>(parse_number(text, "a TTL", 0, 255));
}

IpLength parse_ip_length(std::string_view text) {
    return static_cast<IpLength>(parse_number(text, "a packet's length", 0, 65535));
}

std::uint16_t parse_port(std::string_view text) {
    if (const auto port = port_of_service(text)) return *port;
    return parse_number(text, "a port", 0, 65535);
}

PortRange parse_port_range(std::string_view text) {
    if (const auto port = port_of_service(text)) return {*port, *port};
    const auto [low, high] = split_range(text, text.find(':') == std::string_view::npos ? "-" : ":");
    const PortRange range{parse_port(low), parse_port(high)};
    if (range.low <= range.high) return range;
    throw InputError(fmt::format("the port range {} runs backwards: put {} first", quote(text), range.high));
}

}  // namespace sluice::config

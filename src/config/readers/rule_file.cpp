#include "sluice/config/rule_file.hpp"

#include <fmt/format.h>

#include "sluice/config/limits.hpp"
#include "sluice/config/values.hpp"
#include "sluice/text/encoding.hpp"
#include "sluice/text/lines.hpp"

namespace sluice::config {
namespace {

/// `LOW : HIGH`, with or without the spaces.
std::vector<PortRange> read_filter_ports(text::Lines& lines) {
    text::Word range = lines.expect("a port range such as '0 : 65535'");
    const auto extend = [&] {
        range.text = {range.text.begin(), lines.expect("a range's last port").text.end()};
    };
    if (lines.rest().starts_with(':')) extend();
    if (range.text.ends_with(':')) extend();
    if (range.text.find_first_of(":-") == std::string_view::npos) {
        lines.fail(range, quote(range.text) + " is not a port range: write it as '80 : 80'");
    }
    const PortRange ports = lines.as(range, parse_port_range);
    if (ports == PortRange{}) return {};
    return {ports};
}

/// Every protocol that `VALUE/MASK` covers; none stands for all.
std::vector<packet::Protocol> parse_masked_protocol(std::string_view text) {
    const auto slash = text.find('/');
    const packet::Protocol protocol = parse_protocol(text.substr(0, slash));
    const auto mask = slash == std::string_view::npos
                          ? 0xff
                          : parse_number(text.substr(slash + 1), "a protocol mask", 0, 0xff);
    if (mask == 0) return {};
    if (mask == 0xff) return {protocol};
    std::vector<packet::Protocol> covered;
    for (unsigned number = 0; number <= 0xff; ++number) {
        if (((number ^ static_cast<unsigned>(protocol)) & mask) == 0)
            covered.push_back(static_cast<packet::Protocol>(number));
    }
    return covered;
}

RuleFile::Filter read_filter(text::Lines& lines) {
    text::Word source = lines.word();
    if (source.text == "@") {
        source = lines.expect("a source prefix");
    } else if (source.text.starts_with('@')) {
        source.text.remove_prefix(1);
    } else if (!packet::Prefix::parse(source.text)) {
        lines.fail(source, quote(source.text) +
                               " does not start a ClassBench rule, which looks like "
                               "'@192.0.2.0/24 0.0.0.0/0 0 : 65535 80 : 80 0x06/0xFF'");
    }
    Match match;
    match.src = {lines.as(source, parse_network)};
    const text::Word destination = lines.expect("a destination prefix");
    match.dst = {lines.as(destination, parse_network)};
    if (match.src[0].address.family != match.dst[0].address.family) {
        lines.fail(destination, "one prefix is IPv4 and the other IPv6, so no packet can match");
    }
    match.sport = read_filter_ports(lines);
    match.dport = read_filter_ports(lines);
    match.proto = lines.as(lines.expect("a protocol such as 0x06/0xFF"), parse_masked_protocol);
    return {std::move(match), source.line};
}

/// Only numbers are passed over, so that a word such as `drop` is not lost in silence.
void skip_flags_column(text::Lines& lines, RuleFile& rules) {
    text::Word extra = lines.word();
    if (extra.text.find_first_of("0123456789") == 0) {
        if (!rules.flags_column) rules.flags_column = lines.where(extra);
        extra = lines.word();
    }
    if (extra.text.empty()) return;
    lines.fail(extra,
               quote(extra.text) + " follows a whole rule: remove it; the action is set in the config");
}

}  // namespace

RuleFile parse_rule_file(std::string bytes, const std::string& file) {
    const std::string text = text::decode_text(std::move(bytes), file, limits::table_file_bytes);
    RuleFile rules{.file = file};
    for (text::Lines lines(text, file); lines.next();) {
        if (rules.filters.size() == limits::rules) {
            lines.fail(lines.word(), fmt::format("more than the limit of {} rules", limits::rules));
        }
        rules.filters.push_back(read_filter(lines));
        skip_flags_column(lines, rules);
    }
    return rules;
}

}  // namespace sluice::config

#include "iptables_limits.hpp"

#include <cstdlib>

#include <fmt/format.h>

#include "field_text.hpp"
#include "iptables_values.hpp"
#include "sluice/config/values.hpp"

namespace sluice::import {
namespace {

/// The options of each match. A `=` follows those that take a value.
const std::map<std::string_view, std::string_view> stateful_options{
    {"limit", "--limit= --limit-burst="},
    {"hashlimit",
     "--hashlimit= --hashlimit-upto= --hashlimit-above= --hashlimit-burst= --hashlimit-mode= "
     "--hashlimit-name= --hashlimit-srcmask= --hashlimit-dstmask= --hashlimit-htable-size= "
     "--hashlimit-htable-max= --hashlimit-htable-expire= --hashlimit-htable-gcinterval="},
    {"connlimit",
     "--connlimit-upto= --connlimit-above= --connlimit-mask= --connlimit-saddr --connlimit-daddr"},
    {"statistic", "--mode= --probability= --every= --packet="},
    {"recent",
     "--set --rcheck --update --remove --name= --seconds= --hitcount= --mask= --rsource --rdest --rttl "
     "--reap"}};

/// iptables takes any abbreviation of a unit of time, and no unit as seconds.
std::pair<std::string, std::uint32_t> amount_and_period(std::string_view rate) {
    const std::vector<std::string_view> halves = split_at('/', rate);
    const std::string unit = halves.size() == 2 ? text::lower_case(halves[1]) : "s";
    for (const auto& [name, seconds] :
         {text::Named<std::uint32_t>{"second", 1}, {"minute", 60}, {"hour", 3600}, {"day", 86'400}})
        if (halves.size() <= 2 && !unit.empty() && name.starts_with(unit))
            return {std::string{halves[0]}, seconds};
    throw InputError(quote(rate) + " is not a rate");
}

/// A limit of `rate` and `burst`, which count packets or, with a unit such as `kb`, bytes.
Limit rate_limit(std::string_view rate, const std::string& burst) {
    const auto [amount, period] = amount_and_period(rate);
    const std::string_view unit =
        in_largest_unit(period, {{"day", 86'400}, {"hour", 3600}, {"minute", 60}, {"s", 1}}).second;
    Limit limit{fmt::format("{}/{}", amount, unit)};
    if (amount.ends_with('b')) {
        // Such a bucket holds at least the bytes of one second.
        limit.rate = fmt::format("{}ytes/{}", amount, unit);
        limit.burst = std::to_string(
            std::max(config::parse_size(amount), burst.empty() ? 0 : config::parse_size(burst)));
    } else {
        limit.burst =
            burst.empty() ? "5" : std::to_string(config::parse_number(burst, "a burst", 1, UINT32_MAX));
    }
    config::parse_rate(limit.rate);
    return limit;
}

}  // namespace

bool StatefulMatch::is_one(std::string_view module) {
    return stateful_options.contains(module);
}

std::optional<int> StatefulMatch::values_after(std::string_view option) const {
    for (const std::string_view known : split_at(' ', stateful_options.at(module_)))
        if (known.substr(0, known.find('=')) == option) return known.ends_with('=') ? 1 : 0;
    return std::nullopt;
}

void StatefulMatch::set(const std::string& option, const std::string& value, bool is_negated) {
    options_[option] = value;
    is_negated_ |= is_negated;
}

std::string StatefulMatch::value(const std::string& option, const std::string& otherwise) const {
    return has(option) ? options_.at(option) : otherwise;
}

std::optional<std::uint32_t> StatefulMatch::number(const std::string& option, std::uint32_t most) const {
    if (!has(option)) return std::nullopt;
    return config::parse_number(value(option), option, 0, most);
}

Limit StatefulMatch::limit() const {
    if (is_negated_) throw Unsupported("a negated limit");
    return rate_limit(value("--limit", "3/hour"), value("--limit-burst"));
}

Limit StatefulMatch::hashlimit(RuleParts& parts, packet::Family family) const {
    const std::string rate = value("--hashlimit-above", value("--hashlimit-upto", value("--hashlimit")));
    Limit limit = rate_limit(rate, value("--hashlimit-burst"));
    limit.over = has("--hashlimit-above") != is_negated_;
    limit.name = fmt::format("hashlimit {} {}", family == packet::Family::ipv4, value("--hashlimit-name"));
    const unsigned bits = packet::IpAddress{family}.bits();
    const std::string modes = value("--hashlimit-mode");
    std::map<Field, std::optional<unsigned>> keys;
    for (const std::string_view mode :
         modes.empty() ? std::vector<std::string_view>{} : split_at(',', modes)) {
        const Field field = text::choose<Field>("mode", mode,
                                                {{"srcip", Field::src},
                                                 {"dstip", Field::dst},
                                                 {"srcport", Field::sport},
                                                 {"dstport", Field::dport}});
        keys[field] = number(field == Field::src ? "--hashlimit-srcmask" : "--hashlimit-dstmask", bits);
        if (holds_addresses(field) && keys[field] == 0U) keys.erase(field);
    }
    limit.per = parts.per(keys, family);
    const config::Rate parsed = config::parse_rate(limit.rate);
    const double idle_seconds =
        number("--hashlimit-htable-expire", UINT32_MAX).value_or(1000 * amount_and_period(rate).second) /
        1000.0;
    if (parsed.unit == config::Rate::Unit::packets &&
        idle_seconds * parsed.per_second < std::stod(limit.burst))
        parts.open.caveats.insert(caveats::bucket_expiry);
    return limit;
}

Limit StatefulMatch::connlimit(const RuleParts& parts, packet::Family family) const {
    const bool is_above = has("--connlimit-above");
    const auto count = number(is_above ? "--connlimit-above" : "--connlimit-upto", UINT32_MAX);
    if (!count) throw InputError("it lacks a number of connections");
    const Field side = has("--connlimit-daddr") ? Field::dst : Field::src;
    const std::string mask = value("--connlimit-mask");
    const auto prefix = packet::IpAddress::parse(mask)
                            ? read_netmask(mask)
                            : number("--connlimit-mask", packet::IpAddress{family}.bits());
    return {.over = is_above != is_negated_,
            .connections = *count,
            .per = prefix == 0U ? std::nullopt : parts.per({{side, prefix}}, family)};
}

void StatefulMatch::add_recent(RuleParts& parts) const {
    using enum RecentUse::Kind;
    if (has("--mask") && read_netmask(value("--mask")) != config::parse_address(value("--mask")).bits())
        throw Unsupported("a 'recent' list of prefixes");
    if (is_negated_ && !has("--rcheck")) throw Unsupported("a negated 'recent' match other than --rcheck");
    RecentUse use{.list = value("--name", "DEFAULT"),
                  .side = has("--rdest") ? Field::dst : Field::src,
                  .seconds = number("--seconds", UINT32_MAX).value_or(0),
                  .hits = std::max(number("--hitcount", UINT16_MAX).value_or(1), 1U),
                  .is_negated = is_negated_};
    if (has("--rttl")) parts.open.caveats.insert("'recent' no longer compares the packet's TTL (--rttl)");
    if (use.hits > 1)
        parts.open.caveats.insert(
            "--hitcount is now a token bucket for each address: a burst is cut at the same packet, but hits "
            "that "
            "are spread out may pass for longer");
    const auto add_part = [&](RecentUse::Kind kind) {
        parts.close_if_active();
        if (tests_dynamic_set(parts.open.cases)) parts.close();
        use.kind = kind;
        parts.open.recent = use;
        parts.close();
    };
    if (has("--rcheck") || has("--update")) add_part(check);
    if (has("--set") || has("--update")) add_part(hit);
    if (has("--remove")) add_part(remove);
}

double StatefulMatch::share() const {
    const double chosen = has("--every") ? 1.0 / std::max(*number("--every", UINT32_MAX), 1U)
                                         : std::strtod(value("--probability").c_str(), nullptr);
    if (!(chosen >= 0 && chosen <= 1)) throw InputError("a probability is from 0 to 1");
    return is_negated_ ? 1 - chosen : chosen;
}

void StatefulMatch::add_to(RuleParts& parts, packet::Family family) const {
    if (module_ == "recent") return add_recent(parts);
    if (module_ == "statistic") {
        parts.open.share *= share();
        return;
    }
    parts.limit(module_ == "limit"       ? limit()
                : module_ == "hashlimit" ? hashlimit(parts, family)
                                         : connlimit(parts, family));
}

}  // namespace sluice::import

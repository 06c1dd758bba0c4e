#include "output.hpp"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include "field_text.hpp"
#include "sluice/config/limits.hpp"
#include "sluice/config/loader.hpp"
#include "sluice/text/names.hpp"

namespace sluice::import {
namespace {

using packet::Family;

std::string key_of(Field field, bool before_nat) {
    using enum Field;
    switch (field) {
        case in: return "in";
        case out: return "out";
        case src: return "src";
        case dst: return before_nat ? "dst_before_nat" : "dst";
        case proto: return "proto";
        case sport: return "sport";
        case dport: return before_nat ? "dport_before_nat" : "dport";
        case fragment: return "fragment";
        case local: return "local";
        case state: return "state";
        case has_dnat: return "has_dnat";
        case icmp_type: return "icmp_type";
        case icmp_code: return "icmp_code";
        case tcp_flags: return "tcp_flags";
        case dscp: return "match_dscp";
        case length: return "length";
        case ttl: return "ttl";
        case family:
        case own_source: break;
    }
    throw Unsupported("a test of whether the source is the router's own");
}

std::string yaml_map(const Keys& keys) {
    std::string text;
    for (const auto& [key, value] : keys)
        text += fmt::format("{}{}: {}", text.empty() ? "" : ", ", key, value);
    return '{' + text + '}';
}

std::string shortened(std::string_view text, std::size_t longest) {
    return printable(text.substr(0, longest)) + (text.size() > longest ? "..." : "");
}

void check_ports(const Conditions& conditions) {
    const auto protocols = conditions.wanted.find(Field::proto);
    if (protocols == conditions.wanted.end() ||
        !(conditions.tests(Field::sport) || conditions.tests(Field::dport)))
        return;
    constexpr Number dccp = 33, udplite = 136;
    const auto has = [&](packet::Protocol protocol) {
        return holds(protocols->second, static_cast<Number>(protocol));
    };
    if (holds(protocols->second, dccp) || holds(protocols->second, udplite) ||
        !(has(packet::Protocol::tcp) || has(packet::Protocol::udp) || has(packet::Protocol::sctp)))
        throw Unsupported("ports of other protocols than tcp, udp and sctp");
}

}  // namespace

std::string yaml_text(std::string_view text) {
    std::string shown = printable(text), word = text::lower_case(shown);
    const auto is_word_letter = [](unsigned char letter) {
        return std::isalnum(letter) != 0 || letter == '$';
    };
    const auto is_plain = [&](char letter) {
        return is_word_letter(letter) || std::string_view{"_./+- "}.find(letter) != std::string_view::npos;
    };
    if (!shown.empty() && is_word_letter(shown.front()) && shown.back() != ' ' &&
        std::ranges::all_of(shown, is_plain) && word != "null")
        return shown;
    std::string quoted = "\"";
    for (const char letter : shown) quoted.append(letter == '"' || letter == '\\', '\\') += letter;
    return quoted + '"';
}

std::string Output::Names::unique(std::string_view wanted) {
    constexpr std::size_t longest = 200;
    wanted.remove_prefix(std::min(wanted.find_first_not_of(" $"), wanted.size()));
    const std::string base =
        wanted.empty() ? "unnamed" : shortened(wanted.substr(0, wanted.find_last_not_of(' ') + 1), longest);
    std::string name = base;
    while (!uses_.emplace(name, 1).second) name = fmt::format("{}-{}", base, ++uses_[base]);
    return name;
}

std::pair<std::string, Lines&> Output::add_chain(const std::string& name) {
    auto& [given, lines] = chains_.emplace_back(chain_names_.unique(name), Lines{});
    return {given, lines};
}

std::string Output::write(Field field, std::span<const Values> lists, Family family) {
    std::vector<std::string> words;
    for (const Values& values : lists) {
        if (values->set.empty()) {
            for (const std::string& word : write_values(field, *values, family)) {
                if ((field == Field::in || field == Field::out) && !word.ends_with('+'))
                    interfaces_.insert(word);
                words.push_back(yaml_text(word));
            }
            continue;
        }
        std::string& name = set_of_[values];
        if (name.empty()) {
            name = set_names_.unique(values->set);
            sets_ += fmt::format("  {}:{}\n", yaml_text(name), values->spans.empty() ? " []" : "");
            for (const std::string& word : write_values(field, *values, family))
                sets_ += "    - " + yaml_text(word) + '\n';
        }
        words.push_back(yaml_text('$' + name));
    }
    return words.size() == 1 ? words[0] : fmt::format("[{}]", fmt::join(words, ", "));
}

Keys Output::keys_of(Conditions conditions, Spelling spelling) {
    check_ports(conditions);
    // In a config, no later fragment has a value that a rule lists for the transport header.
    if (std::ranges::any_of(transport_fields, [&](Field field) { return conditions.wanted.contains(field); }))
        conditions.wanted.erase(Field::fragment);
    const std::optional<Family> family = conditions.family();
    conditions.wanted.erase(Field::family);
    if (family && !spelling.family && !conditions.wanted.contains(Field::src) &&
        !conditions.wanted.contains(Field::dst))
        conditions.wanted[Field::src] = values_of({{0, highest_of(Field::src)}});

    Keys keys, excluded;
    for (const auto& [field, values] : conditions.wanted)
        keys.emplace_back(key_of(field, spelling.before_nat),
                          write(field, {&values, 1}, family.value_or(Family{})));
    std::map<Field, std::vector<Values>> unwanted;
    for (const auto& [field, values] : conditions.unwanted) unwanted[field].push_back(values);
    for (const auto& [field, lists] : unwanted)
        excluded.emplace_back(key_of(field, spelling.before_nat),
                              write(field, lists, family.value_or(Family{})));
    if (!excluded.empty()) keys.emplace_back("not", yaml_map(excluded));
    return keys;
}

void Output::push(Lines& lines, std::string line) {
    bytes_ += line.size();
    if (bytes_ > config::limits::config_bytes)
        throw InputError(
            fmt::format("the result would pass a config's limit of {} bytes", config::limits::config_bytes));
    lines.push_back(std::move(line));
}

void Output::add(Lines& lines, const std::string& name, const Keys& keys) {
    Keys all{{"name", yaml_text(rule_names_.unique(name))}};
    all.insert(all.end(), keys.begin(), keys.end());
    push(lines, "- " + yaml_map(all));
}

void Output::add(Lines& lines, const Chain& chain, const Rule& rule, const Keys& keys) {
    const Origin& origin = *rule.origin;
    warn_of_caveats(rule);
    if (rule.limit && !with_limit_.insert(&rule).second)
        warn(rule, "this chain is written more than once, and each copy has the whole limit");
    if (rule.comment.empty()) return add(lines, chain.name + ' ' + origin.label, keys);
    Keys all = keys;
    all.emplace_back("comment", yaml_text(origin.label));
    add(lines, rule.comment, all);
}

void Output::warn(const Rule& rule, const std::string& caveat) {
    if (warned_.emplace(rule.origin.get(), caveat).second)
        caveats_.push_back(remark_at(rule.origin->where, caveat));
}

void Output::warn_of_caveats(const Rule& rule) {
    for (const std::string& caveat : rule.caveats) warn(rule, caveat);
}

void Output::omit(Lines& lines, const Rule& rule, const std::string& problem,
                  const std::string& consequence) {
    const Origin& origin = *rule.origin;
    const Omission omission{remark_at(origin.where, "cannot carry over " + printable(problem)), consequence};
    omissions_.try_emplace(&origin, origin.where.line != 0 ? origin.where.line : omissions_.size(), omission);
    push(lines,
         fmt::format("# {}: skipped for {}; {}", printable(origin.label), printable(problem), consequence));
    push(lines, "#   " + shortened(origin.text, limits::word_bytes));
}

void Output::pass_over(Lines& lines, const Rule& rule) {
    push(lines, fmt::format("# {} matches no forwarded packet", printable(rule.origin->label)));
}

Imported Output::finish(const Firewall& firewall) && {
    Imported result{.notices = firewall.notices};
    std::string& yaml = result.yaml;
    const auto add_lines = [&](const std::string& key, const Lines& lines, std::string_view indent) {
        yaml += key + ":\n";
        for (const std::string& line : lines) yaml += fmt::format("{}{}\n", indent, line);
    };
    yaml = "\n# Written by sluice import.";
    if (!interfaces_.empty())
        yaml += fmt::format(" It names these interfaces: {}", fmt::join(interfaces_, ", "));
    yaml += sets_.empty() ? "\n" : "\nsets:\n" + sets_;
    if (!chains_.empty()) yaml += "chains:\n";
    for (const auto& [name, lines] : chains_) add_lines("  " + yaml_text(name), lines, "    ");
    add_lines("rules", rules, "  ");
    if (!nat.empty()) add_lines("nat", nat, "  ");
    yaml += default_drops ? "default_action: drop\n" : "default_action: forward\n";

    std::string interfaces = "interfaces:\n";
    if (interfaces_.empty()) interfaces_.insert("any");
    for (std::size_t number = 0; const std::string& name : interfaces_)
        interfaces += fmt::format("  - {{name: {}, device: net_null{}}}\n", yaml_text(name), number++);
    try {
        if (!config::parse_config(interfaces + yaml).conntrack.enabled && !firewall.tracked.empty())
            result.notices.emplace_back(
                "Linux reassembled fragments for rules that track connections, and none of those is carried "
                "over. "
                "So later fragments now meet the rules, without ports: to avoid that, add {state: invalid, "
                "action: drop}");
    } catch (const InputError& error) {
        throw InputError(fmt::format("no config can hold this firewall: {}", error.what()));
    }

    std::multimap<std::uint32_t, Omission> in_order;
    for (auto& [origin, omission] : omissions_) in_order.insert(std::move(omission));
    for (auto& [order, omission] : in_order) result.omissions.push_back(std::move(omission));
    result.notices.insert(result.notices.end(), caveats_.begin(), caveats_.end());
    return result;
}

}  // namespace sluice::import

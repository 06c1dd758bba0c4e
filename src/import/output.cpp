#include "output.hpp"

#include <utility>

#include <fmt/format.h>
#include <fmt/ranges.h>

#include "field_text.hpp"
#include "sluice/config/limits.hpp"
#include "sluice/config/loader.hpp"
#include "sluice/config/values.hpp"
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
        case reverse_path: return "fails_rpf";
        case original_dst: return "dst_before_nat";
        case original_dport: return "dport_before_nat";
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

/// Takes the test of the reverse path out of `conditions`, and writes it as `fails_rpf`.
void move_reverse_path(Conditions& conditions, Keys& keys, Keys& excluded) {
    const auto test = conditions.wanted.extract(Field::reverse_path);
    if (!test) return;
    const auto has = [&](ReversePath path) { return holds(test.mapped(), static_cast<Number>(path)); };
    const bool ingress = has(ReversePath::ingress), elsewhere = has(ReversePath::elsewhere),
               nowhere = has(ReversePath::nowhere);
    if (ingress && nowhere) throw Unsupported("this combination of reverse path checks");
    if (!ingress) keys.emplace_back("fails_rpf", elsewhere ? "strict" : "loose");
    if (!nowhere) excluded.emplace_back("fails_rpf", elsewhere ? "loose" : "strict");
}

/// Drops tests that the config's other keys imply.
void drop_implied(Conditions& conditions) {
    // No later fragment has a value that a rule lists for the transport header.
    if (std::ranges::any_of(transport_fields, [&](Field field) { return conditions.wanted.contains(field); }))
        conditions.wanted.erase(Field::fragment);
    // An invalid packet has no connection, and so no translation.
    const auto states = conditions.wanted.find(Field::state);
    if (conditions.needs(Field::has_dnat, true) && states != conditions.wanted.end() &&
        holds(states->second, 0) && holds(states->second, 1) && holds(states->second, 2))
        conditions.wanted.erase(states);
}

/// Restricts `conditions` to their family by an address test, unless they have one.
void spell_family(Conditions& conditions) {
    const auto is_listed = [&](Field field) {
        return conditions.wanted.contains(field) && !conditions.wanted[field]->dynamic;
    };
    if (is_listed(Field::src) || is_listed(Field::dst)) return;
    conditions.wanted.try_emplace(conditions.wanted.contains(Field::src) ? Field::dst : Field::src,
                                  values_of({{0, highest_of(Field::src)}}));
}

std::string limit_text(const Limit& limit) {
    Keys keys;
    if (limit.rate.empty()) {
        keys.emplace_back("count", std::to_string(limit.connections));
    } else {
        keys.emplace_back("rate", yaml_text(limit.rate));
        if (fmt::format("{}", config::parse_rate(limit.rate).burst) != limit.burst)
            keys.emplace_back("burst", limit.burst);
    }
    if (const std::optional<PerAddress> per = limit.per) {
        keys.emplace_back("per", key_of(per->side, false));
        if (per->ipv4_prefix != PerAddress{}.ipv4_prefix || per->ipv6_prefix != PerAddress{}.ipv6_prefix)
            keys.emplace_back("per_prefix", fmt::format("[{}, {}]", per->ipv4_prefix, per->ipv6_prefix));
    }
    return keys.size() == 1 && !limit.rate.empty() ? keys[0].second : yaml_map(keys);
}

std::string dynamic_set_text(const DynamicSet& set) {
    Keys keys{{"dynamic", "true"}};
    if (set.max != DynamicSet{}.max) keys.emplace_back("max", std::to_string(set.max));
    const auto [count, unit] =
        in_largest_unit(set.timeout, {{"d", 86'400}, {"h", 3600}, {"m", 60}, {"s", 1}});
    if (count != 0) keys.emplace_back("timeout", fmt::format("{}{}", count, unit));
    return yaml_map(keys);
}

/// Whether an interface's name is one that tunnel and PPP devices usually have.
bool names_tunnel(std::string_view name) {
    constexpr std::array prefixes{"tun",  "tap",  "wg",    "ppp",   "gretap", "ip6gre",   "ip6tnl", "ipip",
                                  "vti",  "xfrm", "ipsec", "vxlan", "geneve", "l2tp",     "ovpn",   "vpn",
                                  "6in4", "zt",   "he-",   "wwan",  "nebula", "tailscale"};
    // Ordinary words start with these two, as `green0` and `site1` do.
    const std::string_view letters = name.substr(0, name.find_first_not_of("abcdefghijklmnopqrstuvwxyz"));
    return letters == "gre" || letters == "sit" ||
           std::ranges::any_of(prefixes, [&](const char* prefix) { return name.starts_with(prefix); });
}

/// The comment that opens the config. The user declares the interfaces, and it says which.
std::string heading_for(const std::set<std::string>& interfaces) {
    std::vector<std::string> names;
    std::string tunnels;
    for (const std::string& word : interfaces) {
        const bool is_wildcard = word.ends_with('+');
        if (!is_wildcard) names.push_back(word);
        if (!names_tunnel(word)) continue;
        const std::string name = is_wildcard ? word.substr(0, word.size() - 1) + '0' : word;
        if (is_wildcard && interfaces.contains(name)) continue;
        tunnels +=
            fmt::format("#   - {{name: {}, device: {}}}{}\n", yaml_text(name), yaml_text("kernel:" + name),
                        is_wildcard ? "  # and each other device that " + word + " stands for" : "");
    }
    std::string text = "\n# Written by sluice import.";
    if (!names.empty()) text += fmt::format(" It names these interfaces: {}", fmt::join(names, ", "));
    if (tunnels.empty()) return text + '\n';
    return text +
           "\n# Tunnel and PPP devices stay with Linux, in the namespace that 'kernel:' names. Declare them "
           "as:\n" +
           tunnels;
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
    // The name may come from a log prefix, which often ends in a colon and a space.
    wanted = wanted.substr(0, wanted.find_last_not_of(" :") + 1);
    const std::string base = wanted.empty() ? "unnamed" : shortened(wanted, longest);
    std::string name = base;
    while (!uses_.emplace(name, 1).second) name = fmt::format("{}-{}", base, ++uses_[base]);
    return name;
}

WrittenChain& Output::add_chain(const std::string& name) {
    // tidy() may still remove many of them.
    if (chains_.size() > 2 * config::limits::chains)
        throw InputError(
            fmt::format("the result would pass a config's limit of {} chains", config::limits::chains));
    return chains_.emplace_back(WrittenChain{chain_names_.unique(name)});
}

std::string Output::name_of_set(const Values& set, Field field, Family family) {
    std::string& name = set_of_[set];
    if (!name.empty()) return name;
    name = set_names_.unique(set->set);
    sets_ += fmt::format("  {}:{}\n", yaml_text(name),
                         set->dynamic         ? ' ' + dynamic_set_text(*set->dynamic)
                         : set->spans.empty() ? " []"
                                              : "");
    for (const std::string& word : write_values(field, *set, family))
        sets_ += "    - " + yaml_text(word) + '\n';
    return name;
}

std::string Output::write(Field field, std::span<const Values> lists, Family family) {
    std::vector<std::string> words;
    std::set<std::string> written;
    for (const Values& values : lists) {
        if (!values->set.empty()) {
            words.push_back(yaml_text('$' + name_of_set(values, field, family)));
            continue;
        }
        for (const std::string& word : write_values(field, *values, family)) {
            if (field == Field::in || field == Field::out) interfaces_.insert(word);
            if (written.insert(word).second) words.push_back(yaml_text(word));
        }
    }
    return words.size() == 1 ? words[0] : fmt::format("[{}]", fmt::join(words, ", "));
}

Line Output::line_for(const Rule& rule, Conditions conditions, Spelling spelling) {
    check_ports(conditions);
    drop_implied(conditions);
    const std::optional<Family> family = conditions.family();
    conditions.wanted.erase(Field::family);
    if (family && !spelling.family) spell_family(conditions);

    Line line{.name = rule.comment};
    Keys reverse_path, excluded;
    move_reverse_path(conditions, reverse_path, excluded);
    for (const auto& [field, values] : conditions.wanted)
        line.match.emplace_back(key_of(field, spelling.before_nat),
                                write(field, {&values, 1}, family.value_or(Family{})));
    line.match.insert(line.match.end(), reverse_path.begin(), reverse_path.end());
    std::map<Field, std::vector<Values>> unwanted;
    for (const auto& [field, values] : conditions.unwanted) unwanted[field].push_back(values);
    for (const auto& [field, lists] : unwanted)
        excluded.emplace_back(key_of(field, spelling.before_nat),
                              write(field, lists, family.value_or(Family{})));

    const std::optional<Limit>& limit = rule.limit;
    const bool is_within_count = limit && limit->rate.empty() && !limit->over;
    if (is_within_count) {
        excluded.emplace_back("over_connections", limit_text(*limit));
    } else if (limit) {
        line.limit.emplace_back(limit->rate.empty() ? "over_connections"
                                : limit->over       ? "over_limit"
                                                    : "limit",
                                limit_text(*limit));
    }
    if (!excluded.empty())
        (is_within_count ? line.limit : line.match).emplace_back("not", yaml_map(excluded));
    return line;
}

void Output::push(Lines& lines, Line line) {
    bytes_ += line.name.size() + line.remark.size() + line.action.size() + line.jump.size();
    for (const auto& [key, value] : line.match) bytes_ += key.size() + value.size();
    if (bytes_ > config::limits::config_bytes)
        throw InputError(
            fmt::format("the result would pass a config's limit of {} bytes", config::limits::config_bytes));
    lines.push_back(std::move(line));
}

void Output::add(Lines& lines, const Rule& rule, Line line) {
    warn_of_caveats(rule);
    if (rule.limit && !with_limit_.insert(&rule).second) {
        warn(rule, "this rule is written more than once, and each copy has the whole limit");
    } else if (rule.limit && !rule.limit->name.empty() && !limit_names_.insert(rule.limit->name).second) {
        warn(rule, "a limit that Linux shared with an earlier rule is now this rule's own");
    }
    push(lines, std::move(line));
}

void Output::warn_of_caveats(const Rule& rule) {
    for (const std::string& caveat : rule.caveats) warn(rule, caveat);
}

bool Output::skip(Lines& lines, const Skipped& skipped, const Cases& packets) {
    const Rule& rule = skipped.rule;
    const std::string& problem = rule.unsupported.empty() ? skipped.problem : rule.unsupported;
    if (!reach_.can_reach(skipped.base, skipped.chain, rule, packets)) {
        warn(rule, "left out a rule with " + problem + ", because no forwarded packet can reach it");
        return false;
    }
    const bool only_observes = reach_.only_observes(rule);
    if (only_observes) {
        warn(rule, "left out a rule with " + problem + ", which only logs or counts");
    } else {
        omissions_.add(rule, "cannot carry over " + problem, skipped.consequence);
    }
    push(lines, {.remark = fmt::format("Skipped for {}; {}:", printable(problem),
                                       (only_observes ? Consequence{} : skipped.consequence).text())});
    push(lines, {.remark = "  " + shortened(rule.origin->text, limits::word_bytes)});
    return true;
}

std::string Output::yaml_of(const Lines& lines, std::string_view indent) {
    std::string yaml;
    std::string_view heading;  // Skipped rules that follow each other share it.
    for (const Line& line : lines) {
        if (!line.remark.starts_with(' ') && std::exchange(heading, line.remark) == line.remark &&
            !heading.empty())
            continue;
        if (!line.remark.empty()) {
            yaml += fmt::format("{}# {}\n", indent, line.remark);
            continue;
        }
        Keys keys;
        if (!line.name.empty()) keys.emplace_back("name", yaml_text(rule_names_.unique(line.name)));
        for (const Keys* part : {&line.match, &line.limit})
            keys.insert(keys.end(), part->begin(), part->end());
        if (!line.action.empty()) keys.emplace_back("action", line.action);
        if (!line.jump.empty()) keys.emplace_back("jump", yaml_text(line.jump));
        keys.insert(keys.end(), line.effects.begin(), line.effects.end());
        yaml += fmt::format("{}- {}\n", indent, yaml_map(keys));
    }
    return yaml;
}

void Output::note_sets_filled_by_host(std::vector<std::string>& notices) const {
    std::set<std::string> names;
    for (const std::string& key : firewall_.chains_entered_from(firewall_.host_chains)) {
        for (const Rule& rule : firewall_.chains.at(key).rules)
            if (rule.addition && set_of_.contains(rule.addition->set))
                names.insert(set_of_.at(rule.addition->set));
    }
    for (const std::string& name : names)
        notices.push_back(
            "INPUT or OUTPUT added addresses to the set " + quote(name) +
            ", and no longer does: add them with `sluice set add`, or by a rule with 'local: true'");
}

Imported Output::finish() && {
    tidy(rules, chains_);
    const std::string main_list = yaml_of(rules, "  ");
    std::string yaml = heading_for(interfaces_) + (sets_.empty() ? "" : "sets:\n" + sets_);
    if (!chains_.empty()) yaml += "chains:\n";
    for (const auto& [name, lines] : chains_)
        yaml += fmt::format("  {}:\n{}", yaml_text(name), yaml_of(lines, "    "));
    yaml += "rules:\n" + main_list;
    if (!nat.empty()) yaml += "nat:\n" + yaml_of(nat, "  ");
    yaml += default_drops ? "default_action: drop\n" : "default_action: forward\n";

    Imported result{.yaml = yaml, .omissions = omissions_.grouped(true), .notices = firewall_.notices};
    std::string interfaces = "interfaces:\n";
    std::erase_if(interfaces_, [](const std::string& name) { return name.ends_with('+'); });
    if (interfaces_.empty()) interfaces_.insert("any");
    for (std::size_t number = 0; const std::string& name : interfaces_)
        interfaces += fmt::format("  - {{name: {}, device: net_null{}}}\n", yaml_text(name), number++);
    try {
        if (!config::parse_config(interfaces + yaml).conntrack.enabled && !firewall_.tracked.empty())
            result.notices.emplace_back(
                "Linux reassembled fragments for rules that track connections, and none of those is carried "
                "over. So later fragments now meet the rules, without ports: to avoid that, add "
                "{state: invalid, action: drop}");
    } catch (const InputError& error) {
        throw InputError(fmt::format("no config can hold this firewall: {}", error.what()));
    }
    note_sets_filled_by_host(result.notices);
    for (const Omission& caveat : caveats_.grouped(false)) result.notices.push_back(caveat.problem);
    return result;
}

}  // namespace sluice::import

#include <algorithm>
#include <utility>

#include <fmt/format.h>

#include "live_tests.hpp"
#include "match_keys.hpp"
#include "sluice/config/limits.hpp"
#include "sluice/config/values.hpp"

namespace sluice::config {
namespace {

/// The values of one rule, each null if its key is not there.
struct RuleKeys {
    explicit RuleKeys(const YamlNode& node) {
        if (node.is_null()) node.fail("the list of rules has an empty item at or just before this place");
        std::vector<Key> known{{"name", name}, {"file", file}};
        fields.declare(known);
        known.insert(known.end(), {{"not", excluded},
                                   {"payload", payload},
                                   {"limit", limit},
                                   {"over_limit", over_limit},
                                   {"over_connections", over_connections},
                                   {"add_src_to", add_src_to},
                                   {"add_dst_to", add_dst_to},
                                   {"action", action},
                                   {"jump", jump},
                                   {"reject_with", reject_with},
                                   {"log", log},
                                   {"dscp", dscp},
                                   {"tcp_mss", tcp_mss},
                                   {"via", via},
                                   {"dev", dev},
                                   {"fallback", fallback}});
        read_keys(node, "rule", known);
    }

    const YamlNode *name{}, *file{}, *excluded{}, *payload{}, *limit{}, *over_limit{};
    const YamlNode *over_connections{}, *add_src_to{}, *add_dst_to{}, *fallback{};
    const YamlNode *action{}, *jump{}, *reject_with{}, *log{}, *dscp{}, *tcp_mss{}, *via{}, *dev{};
    MatchKeys fields;
};

/// Reads all that decides whether the rule matches a packet's headers.
void read_conditions(RuleKeys& keys, Rule& rule, Draft& draft) {
    keys.fields.take_set_tests(rule, false, draft);
    rule.match = keys.fields.read(draft);
    if (keys.over_connections) rule.connection_limit = read_connection_limit(*keys.over_connections, true);
    if (keys.excluded) rule.excluded = {read_excluded(*keys.excluded, draft, &rule)};
    std::erase(rule.excluded, Match{});
    if (keys.limit && keys.over_limit)
        keys.over_limit->fail("a rule has 'limit' or 'over_limit', not both: make it two rules");
    if (keys.limit) rule.limit = read_limit(*keys.limit, false);
    if (keys.over_limit) rule.limit = read_limit(*keys.over_limit, true);
}

void read_action(const RuleKeys& keys, Rule& rule) {
    rule.action = keys.action ? keys.action->as(parse_action) : keys.jump ? Action::jump : Action::forward;
    if (keys.jump && rule.action != Action::jump)
        keys.action->fail("the chain decides for a rule with 'jump': remove this");
    if (!keys.jump && rule.action == Action::jump)
        keys.action->fail("name the chain in place of this, as in 'jump: NAME'");
    if (keys.jump) rule.jump = keys.jump->name();
    if (rule.action == Action::go_back && rule.chain.empty())
        keys.action->fail("'return' is for a rule in a chain: here, say what becomes of the packet");
    if (!keys.reject_with) return;
    if (rule.action != Action::reject)
        keys.reject_with->fail("this goes with 'action: reject': add that, or remove this");
    rule.reject_with = keys.reject_with->as(parse_rejection);
    const std::vector<packet::Protocol>& protocols = rule.match.proto;
    if (rule.reject_with == packet::Rejection::tcp_reset && !protocols.empty() &&
        std::ranges::count(protocols, packet::Protocol::tcp) == 0) {
        keys.reject_with->fail("only tcp can be reset: remove this, or change 'proto'");
    }
}

std::string read_pattern(const YamlNode& value, Draft& draft) {
    if (value.text().size() > limits::pattern_bytes) {
        value.fail(fmt::format("the pattern is longer than the limit of {} bytes", limits::pattern_bytes));
    }
    // Not find_first_of(), which clang 19 gets wrong for bytes above 0x7f.
    const auto is_mangled = [](unsigned char byte) { return byte == '\b' || byte == 0xc2 || byte == 0xc3; };
    if (value.double_quoted && std::ranges::any_of(value.scalar, is_mangled)) {
        draft.notice(value,
                     "in double quotes YAML makes \\b a backspace, and \\x80 to \\xff two bytes each: "
                     "put the pattern in single quotes");
    }
    if (!value.double_quoted && value.scalar.ends_with('\n')) {
        draft.notice(
            value, "YAML ends this pattern with a line break, which must then match too: write '|-' or '>-'");
    }
    // Hyperscan takes a C string, so a zero byte that YAML has unescaped is escaped again.
    std::string pattern;
    for (const char letter : value.scalar)
        pattern += letter == '\0' ? std::string_view("\\x00") : std::string_view(&letter, 1);
    return pattern;
}

/// A flow's payload is scanned once, and the first rule that it matches holds for all its packets.
void check_payload_rule(const Rule& rule, const YamlNode& payload) {
    if (rule.chain.empty() && decides(rule.action) && !rule.has_live_tests() && rule.additions.empty() &&
        !rule.uses(Source::route) && !rule.uses(Source::connection) && !rule.uses(Source::nat) &&
        !rule.uses(Source::packet))
        return;
    payload.fail(
        "a payload rule stands in 'rules', forwards, drops or rejects, has no limit or dynamic set, and "
        "matches only on in, "
        "src, dst, proto, sport and dport: move the rest to another rule");
}

void check_effects(const Rule& rule, const RuleKeys& keys) {
    const Match& match = rule.match;
    const YamlNode* effect = keys.via ? keys.via : rule.action == Action::go_on ? nullptr : keys.dscp;
    if (effect && !transmits(rule.action)) {
        effect->fail(
            decides(rule.action)
                ? fmt::format("a dropped packet is neither marked nor sent on: remove this, or 'action: {}'",
                              info(rule.action).name)
                : fmt::format("this cannot go with '{}': move it to a rule that forwards",
                              info(rule.action).name));
    }
    if (keys.tcp_mss && rule.action != Action::go_on)
        keys.tcp_mss->fail("this goes with 'action: continue': make it a rule of its own, before this one");
    if (keys.dev && !keys.via)
        keys.dev->fail("'dev' says where the 'via' is; to match the ingress interface, use 'in'");
    if (keys.fallback && !keys.via) keys.fallback->fail("this goes with 'via': add that, or remove this");
    for (const OnLink& gateway : rule.via) {
        if (can_match(match, gateway.address.family)) continue;
        keys.via->fail(
            fmt::format("this rule matches no packet of the family of {}: give a gateway of the same "
                        "family as its addresses",
                        to_string(gateway.address)));
    }
}

/// Appends a value, or a map's keys and values, while `name` stays short. Returns whether all of it fitted.
bool describe(const YamlNode& node, char joint, std::string& name) {
    constexpr std::size_t longest = 100;
    if (node.kind != YamlNode::Kind::map) {
        for (const YamlNode* item : node.items()) {
            if (name.size() + item->scalar.size() > longest) return false;
            name += std::exchange(joint, '|') + item->scalar;
        }
        return true;
    }
    for (std::size_t i = 0; i < node.children.size() && name.size() < longest; i += 2) {
        const std::string& key = node.children[i]->scalar;
        if (key == "action" || key == "comment") continue;
        if (name != "jump" || key != "jump") name += ' ' + key;
        if (!describe(*node.children[i + 1], '=', name)) return false;
    }
    return true;
}

/// A name made of what the rule says, so that it and its counters stay with the rule when others are edited.
std::string describe_rule(const YamlNode& node, const Rule& rule) {
    std::string name{info(rule.action).name};
    if (!describe(node, ' ', name)) name += "...";
    return rule.chain.empty() ? name : rule.chain + ": " + name;
}

std::shared_ptr<const RuleFile> read_rule_file(const RuleKeys& keys, const Rule& shared, Draft& draft) {
    const YamlNode* refused = keys.payload;
    std::size_t values = 0;
    for (const SetTest& test : shared.set_tests) values += test.others.size();
    for_each_match_field([&](const auto& field) {
        if (field.in_rule_files && !refused) refused = keys.fields[field.name];
        values += field.of(shared.match).size();
        for (const Match& excluded : shared.excluded) values += field.of(excluded).size();
    });
    if (refused)
        refused->fail(
            "a file's rules bring their own fields: addresses, proto, ports, fragment and payload cannot go "
            "beside 'file'");
    auto file = draft.files.rules(*keys.file);
    draft.count_values(values * file->filters.size(), *keys.file);
    if (file->filters.empty()) draft.notice(*keys.file, quote(keys.file->text()) + " gives no rules");
    if (file->flags_column && !std::exchange(draft.has_flags_column, true))
        draft.config.notices.push_back(
            remark_at(*file->flags_column, "ClassBench's sixth column (TCP flags) is ignored"));
    return file;
}

}  // namespace

RuleEntry read_rule(const YamlNode& node, const std::string& chain, Draft& draft) {
    RuleKeys keys{node};
    RuleEntry entry{.rule = {.where = node.where(), .chain = chain}, .named = keys.name != nullptr};
    Rule& rule = entry.rule;
    read_conditions(keys, rule, draft);
    if (keys.payload) rule.payload = read_pattern(*keys.payload, draft);
    if (keys.add_src_to) rule.additions.push_back(read_addition(*keys.add_src_to, Side::src, draft));
    if (keys.add_dst_to) rule.additions.push_back(read_addition(*keys.add_dst_to, Side::dst, draft));
    read_action(keys, rule);
    if (keys.log) rule.log = keys.log->as(parse_bool);
    if (keys.dscp) rule.dscp = keys.dscp->as(parse_dscp);
    if (keys.tcp_mss) rule.tcp_mss = keys.tcp_mss->as(parse_tcp_mss);
    if (keys.via) read_rule_via(*keys.via, keys.dev, keys.fallback, rule, draft);
    check_fields(rule.match, keys.fields, keys.payload, draft);
    if (keys.payload) check_payload_rule(rule, *keys.payload);
    check_effects(rule, keys);
    if (keys.file) entry.file = read_rule_file(keys, rule, draft);

    if (keys.name) {
        rule.name = keys.name->name();
    } else {
        rule.name = keys.file ? std::filesystem::path(keys.file->text()).filename().string()
                              : describe_rule(node, rule);
    }
    return entry;
}

}  // namespace sluice::config

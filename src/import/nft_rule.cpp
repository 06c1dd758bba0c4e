#include "nft_rule.hpp"

#include <fmt/format.h>

#include "field_text.hpp"
#include "sluice/config/values.hpp"
#include "sluice/text/names.hpp"

namespace sluice::import {
namespace {

using packet::Family;

const std::map<std::string, Target, std::less<>> verdicts{
    {"accept", Target::accept}, {"drop", Target::drop},  {"reject", Target::reject},
    {"jump", Target::jump},     {"goto", Target::go_to}, {"return", Target::go_back},
    {"continue", Target::none}, {"snat", Target::snat},  {"masquerade", Target::snat},
    {"dnat", Target::dnat}};

Limit limit_in(const Json& body) {
    if (!body.is_object()) throw Unsupported("a named limit");
    const auto bytes_in = [&](const char* unit) {
        return text::choose<std::uint64_t>("unit", body.value(unit, "bytes"),
                                           {{"bytes", 1}, {"kbytes", 1 << 10}, {"mbytes", 1 << 20}});
    };
    const std::uint64_t rate = body.at("rate").get<std::uint32_t>(), burst = body.value("burst", 0U);
    const std::string per = body.value("per", "second");
    Limit limit{fmt::format("{}/{}", rate, per), std::to_string(burst == 0 ? 5 : burst),
                body.value("inv", false)};
    if (body.value("rate_unit", "packets") != "packets") {
        // Such a bucket holds one unit of time's bytes, and the burst besides.
        limit.rate = fmt::format("{}{}/{}", rate, text_of(body["rate_unit"]), per);
        limit.burst = std::to_string(rate * bytes_in("rate_unit") + burst * bytes_in("burst_unit"));
    }
    config::parse_rate(limit.rate);
    return limit;
}

/// Whether a statement that is no verdict can still decide what becomes of this packet or a later one.
bool may_change_fates(const std::string& name, const Json& body) {
    if (name == "xt") return !(body.contains("type") && body["type"] == "match");
    if (name == "mangle") {
        const Json::json_pointer field{"/key/payload/field"};
        const bool only_marks = body.contains(field) && (body[field] == "dscp" || body[field] == "ecn");
        return body.contains(field.parent_pointer()) && !only_marks;
    }
    constexpr std::array others{"set",      "map",    "vmap", "queue",   "notrack",
                                "redirect", "tproxy", "fwd",  "synproxy"};
    return std::ranges::count(others, name) != 0;
}

bool has_only_protocols_with_ports(const Conditions& conditions) {
    const auto protocols = conditions.wanted.find(Field::proto);
    return protocols != conditions.wanted.end() &&
           std::ranges::all_of(protocols->second->spans, [](const Span& span) {
               return span.low == span.high && carries_ports(static_cast<packet::Protocol>(span.low));
           });
}

class StatementReader {
public:
    StatementReader(const std::string& key_prefix, NftMatches& matches)
        : key_prefix_(key_prefix), matches_(matches) {}

    std::vector<Rule> read(const Json& statements) {
        matches_.caveats.clear();
        matches_.reads_any_ports = false;
        try {
            for (const Json& statement : statements) read_statement(statement);
            if (!has_ended_) rules_.push_back(open_);
            for (Rule& rule : rules_) {
                rule.caveats.insert(matches_.caveats.begin(), matches_.caveats.end());
                if (matches_.reads_any_ports &&
                    !std::ranges::all_of(rule.cases, has_only_protocols_with_ports))
                    rule.caveats.insert(
                        "only tcp, udp and sctp now have ports, whereas 'th' read the same bytes of any "
                        "protocol: add 'meta l4proto { tcp, udp }'");
            }
            return std::move(rules_);
        } catch (const InputError& error) {
            return {refused(statements, error.what())};
        } catch (const Json::exception&) {
            return {refused(statements, "a statement in a form that is not known")};
        }
    }

private:
    /// With the target, which says what leaving the rule out will do.
    [[nodiscard]] Rule refused(const Json& statements, const std::string& problem) const {
        Rule rule{.cases = rules_.empty() ? open_.cases : always,
                  .target = Target::annotate,
                  .unsupported = problem};
        bool is_open_ended = false;
        for (const Json& statement : statements) {
            if (!statement.is_object() || statement.empty()) continue;
            const std::string& name = statement.begin().key();
            const Json& body = statement.front();
            if (verdicts.contains(name)) rule.target = verdicts.at(name);
            if (name == "ct helper") rule.target = Target::helper;
            is_open_ended |= may_change_fates(name, body);
            if (rule.enters_chain() && body.contains("target"))
                rule.argument = key_prefix_ + text_of(body["target"]);
        }
        if (is_open_ended && !rule.enters_chain()) rule.target = Target::unknown;
        return rule;
    }

    /// What the rule has done so far is not undone by a test that fails later.
    void narrow(const Cases& cases) {
        if (open_.log || open_.dscp || open_.tcp_mss) {
            if (open_.limit) throw Unsupported("a test between a limit and a verdict");
            rules_.push_back(open_);
            open_ = {.cases = open_.cases, .caveats = open_.caveats};
        }
        open_.cases = both(open_.cases, cases);
    }

    void read_statement(const Json& statement) {
        const auto [name, body] = only_member(statement);
        if (name == "counter") return;
        if (has_ended_) throw Unsupported("a statement after a map of verdicts");
        if (open_.target == Target::offload) return read_after_offload(name);
        if (name == "match") {
            narrow(matches_.read(body));
            if (open_.limit) open_.caveats.insert(caveats::early_limit);
        } else if (name == "limit" && !open_.limit) {
            narrow(always);
            open_.limit = limit_in(body);
        } else if (name == "log") {
            open_.log = true;
            if (body.contains("prefix")) open_.comment = text_of(body["prefix"]);
        } else if (name == "mangle") {
            read_mangle(body.at("key"), body.at("value"));
        } else if (name == "flow") {
            narrow(always);
            open_.target = Target::offload;
        } else if (name == "vmap") {
            branch(body, [&](const Json& verdict, Rule& rule) { read_verdict(verdict, rule); });
        } else if (name == "snat" || name == "dnat" || name == "masquerade") {
            read_nat(name, body);
        } else if (name == "reject") {
            read_rejection(body);
        } else {
            read_verdict(statement, open_);
        }
    }

    /// Linux goes past `flow add` only with the packet that puts its connection in the flowtable, and the
    /// connection's later packets then bypass the rules. It offloads no connection by its first packet.
    void read_after_offload(const std::string& name) {
        if (name != "accept") throw Unsupported("the statement " + quote(name) + " after 'flow add'");
        narrow(both(where(Field::state, just(config::ConnectionState::established)),
                    where(Field::proto, values_of({just(packet::Protocol::tcp)->spans[0],
                                                   just(packet::Protocol::udp)->spans[0]}))));
        open_.target = Target::accept;
        open_.caveats.insert(caveats::flowtable);
    }

    void branch(const Json& map, auto finish) {
        narrow(always);
        if (open_.limit) throw Unsupported("a limit before a map");
        for (const auto& [value, cases] : matches_.read_map(map)) {
            Rule& rule = rules_.emplace_back(open_);
            rule.cases = both(rule.cases, cases);
            finish(value, rule);
        }
        has_ended_ = true;
    }

    void read_verdict(const Json& statement, Rule& rule) const {
        const auto [name, body] = only_member(statement);
        if (name == "xt") throw Unsupported("a part that iptables made: import the output of iptables-save");
        if (!verdicts.contains(name) || name == "reject" || name.ends_with("nat") || name == "masquerade")
            throw Unsupported("the statement " + quote(name));
        rule.target = verdicts.at(name);
        if (rule.enters_chain()) rule.argument = key_prefix_ + text_of(body.at("target"));
    }

    void read_rejection(const Json& body) {
        const std::string type = body.contains("type") ? text_of(body["type"]) : "icmpx";
        if (type == "tcp reset") narrow(of_protocol(packet::Protocol::tcp));
        if (type == "icmp" || type == "icmpv6")
            narrow(of_family(type == "icmp" ? Family::ipv4 : Family::ipv6));
        open_.target = Target::reject;
        open_.argument = type == "tcp reset"     ? "tcp-reset"
                         : body.contains("expr") ? text_of(body["expr"])
                                                 : "port-unreachable";
        config::parse_rejection(open_.argument);
    }

    void read_mangle(const Json& key, const Json& value) {
        if (key.contains("tcp option") && key["tcp option"].at("name") == "maxseg") {
            narrow(of_protocol(packet::Protocol::tcp));
            const bool fits_mtu = value.contains("rt") && value["rt"].at("key") == "mtu";
            open_.tcp_mss = fits_mtu ? config::TcpMss::fit_mtu : config::parse_tcp_mss(text_of(value));
            return;
        }
        if (!key.contains("payload") || key["payload"].value("field", "") != "dscp") {
            const Json& body = only_member(key).second;
            throw Unsupported("setting " + quote(text_of(body.value("key", body.value("field", body)))));
        }
        narrow(of_family(key["payload"].at("protocol") == "ip" ? Family::ipv4 : Family::ipv6));
        if (!value.contains("map")) {
            open_.dscp = read_dscp(text_of(value));
            return;
        }
        branch(value["map"], [](const Json& mark, Rule& rule) { rule.dscp = read_dscp(text_of(mark)); });
    }

    void read_nat(const std::string& name, const Json& body) {
        const std::string flags = body.contains("flags") ? text_of(body["flags"]) : "";
        if (flags.find("netmap") != std::string::npos) throw Unsupported("mapping one prefix to another");
        if (flags.find("random") != std::string::npos && name != "dnat")
            open_.caveats.insert(caveats::random_ports);
        if (body.contains("port") && name != "dnat") throw Unsupported("a choice of source ports");
        open_.target = verdicts.at(name);
        if (name == "masquerade") {
            open_.argument = name;
            return;
        }
        if (!body.contains("addr")) throw Unsupported("a translation without an address");
        const auto finish = [&](const Json& to, Rule& rule) {
            const bool is_pair = to.contains("concat");
            const Json port = is_pair ? to["concat"].at(1) : body.value("port", Json{});
            const config::AddressRange range = addresses_in(is_pair ? to["concat"][0] : to);
            if (name == "dnat" ? range.low != range.high || port.is_object() : is_pair)
                throw Unsupported("a translation to " + quote(text_of(body)));
            rule.argument = write_translation(
                range, port.is_null() ? std::nullopt : std::optional{config::parse_port(text_of(port))});
            rule.cases = both(rule.cases, of_family(range.low.family));
        };
        if (body["addr"].contains("map")) return branch(body["addr"]["map"], finish);
        finish(body["addr"], open_);
    }

    const std::string& key_prefix_;
    NftMatches& matches_;
    std::vector<Rule> rules_;
    Rule open_;
    bool has_ended_ = false;
};

}  // namespace

std::vector<Rule> read_nft_rule(const Json& statements, const std::string& key_prefix, NftMatches& matches) {
    return StatementReader{key_prefix, matches}.read(statements);
}

}  // namespace sluice::import

#include "nft_rule.hpp"

#include <utility>

#include <fmt/format.h>

#include "features.hpp"
#include "field_text.hpp"
#include "nft_text.hpp"
#include "rule_parts.hpp"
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

Limit connection_limit_in(const Json& body) {
    return {.over = body.value("inv", false), .connections = body.at("val").get<std::uint32_t>()};
}

config::PortRange ports_in(const Json& value) {
    if (!value.is_object()) return config::parse_port_range(text_of(value));
    if (!value.contains("range")) throw Unsupported("a port that is looked up in a map");
    return config::parse_port_range(text_of(value["range"].at(0)) + '-' + text_of(value["range"].at(1)));
}

/// The elements of `map` if it spreads connections over them with `jhash` or `numgen`, or else null.
const Json* pool_in(const Json& map) {
    const Json& key = map.at("key");
    const char* spreader = key.contains("jhash") ? "jhash" : "numgen";
    if (!key.contains(spreader) || !map.at("data").contains("set")) return nullptr;
    const Json& elements = map["data"]["set"];
    const std::uint64_t first = key[spreader].value("offset", 0U), count = key[spreader].value("mod", 0U);
    const auto is_drawn = [&](const Json& element) {
        return element.at(0).is_number_unsigned() && element[0].get<std::uint64_t>() - first < count;
    };
    return elements.size() == count && std::all_of(elements.begin(), elements.end(), is_drawn) ? &elements
                                                                                               : nullptr;
}

/// Whether a statement that is no verdict can still decide what becomes of this packet or a later one.
bool may_change_fates(const std::string& name, const Json& body) {
    if (name == "xt") return !(body.contains("type") && body["type"] == "match");
    if (name == "mangle") {
        const Json::json_pointer field{"/key/payload/field"};
        const bool only_marks = body.contains(field) && (body[field] == "dscp" || body[field] == "ecn");
        return body.contains(field.parent_pointer()) && !only_marks;
    }
    constexpr std::array others{"map", "vmap", "queue", "notrack", "redirect", "tproxy", "fwd", "synproxy"};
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
            if (!problem_.empty()) return {refused(statements, problem_)};
            if (!branches_.empty()) parts_.close();
            std::vector<Rule> rules =
                branches_.empty() ? std::move(parts_).finish() : std::move(parts_.closed);
            std::ranges::move(branches_, std::back_inserter(rules));
            const bool names_protocols =
                std::ranges::all_of(rules.front().cases, has_only_protocols_with_ports);
            for (Rule& rule : rules) {
                rule.caveats.insert(matches_.caveats.begin(), matches_.caveats.end());
                if (matches_.reads_any_ports && !names_protocols &&
                    !std::ranges::all_of(rule.cases, has_only_protocols_with_ports) && rule.has_action())
                    rule.caveats.insert(
                        "only tcp, udp and sctp now have ports, whereas 'th' read the same bytes of any "
                        "protocol: add 'meta l4proto { tcp, udp }'");
            }
            return rules;
        } catch (const InputError& error) {
            return {refused(statements, problem_.empty() ? error.what() : problem_)};
        } catch (const Json::exception&) {
            return {refused(statements, "a statement in a form that is not known")};
        }
    }

private:
    /// The refused rule has a target, which says what leaving the rule out will do.
    [[nodiscard]] Rule refused(const Json& statements, const std::string& problem) const {
        constexpr std::array passive{"match", "counter", "log", "limit", "ct count", "meter", "last", "set"};
        Rule rule{.cases = (parts_.closed.empty() ? open_ : parts_.closed[0]).cases, .unsupported = problem};
        bool is_open_ended = false;
        for (const Json& statement : statements) {
            if (!statement.is_object() || statement.empty()) {
                is_open_ended = true;
                continue;
            }
            const std::string& name = statement.begin().key();
            const Json& body = statement.front();
            if (verdicts.contains(name)) {
                if (name != "continue") rule.target = verdicts.at(name);
            } else if (name == "ct helper") {
                rule.target = Target::helper;
            } else if (name == "mangle" && body.contains("key") && is_mark(nft_text(body["key"]))) {
                rule.target = Target::mark;
            } else if (rule.target == Target::none && std::ranges::count(passive, name) == 0) {
                rule.target = Target::annotate;
            }
            rule.changes_sets |= name == "set";
            is_open_ended |= may_change_fates(name, body);
            if (rule.enters_chain() && body.contains("target"))
                rule.argument = key_prefix_ + text_of(body["target"]);
        }
        if (is_open_ended && !rule.enters_chain()) rule.target = Target::unknown;
        return rule;
    }

    /// After an unsupported test the later tests are still read, since they may show that no packet gets
    /// here.
    void read_match(const Json& match) {
        try {
            parts_.require(matches_.read(match));
        } catch (const InputError& error) {
            if (problem_.empty()) problem_ = error.what();
        }
    }

    void read_statement(const Json& statement) {
        if (statement.is_string())
            throw Unsupported("statements that nft lists only as text, such as a chain without a name");
        const auto [name, body] = only_member(statement);
        if (name == "counter" || name == "last") return;
        if (!branches_.empty()) throw Unsupported("a statement after a map of verdicts");
        if (open_.target == Target::offload) return read_after_offload(name);
        if (name == "match") {
            read_match(body);
        } else if (name == "limit" || name == "ct count") {
            parts_.limit(read_limit(statement));
        } else if (name == "meter") {
            read_meter(body.at("key"), body.at("stmt"), text_of(body.at("name")),
                       body["key"].contains("elem"));
        } else if (name == "set") {
            read_update(body);
        } else if (name == "log") {
            open_.log = true;
            if (body.contains("prefix")) open_.comment = text_of(body["prefix"]);
        } else if (name == "mangle") {
            read_mangle(body.at("key"), body.at("value"));
        } else if (name == "flow") {
            parts_.close_if_active();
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

    [[nodiscard]] Limit read_limit(const Json& statement) const {
        const auto [name, body] = only_member(statement);
        if (name == "ct count" && body.is_object()) return connection_limit_in(body);
        if (name != "limit") throw Unsupported(feature_of("the statement", name));
        if (body.contains("rate")) return limit_in(body);
        Limit limit = limit_in(matches_.limit_named(body));
        limit.name = key_prefix_ + text_of(body);
        return limit;
    }

    /// A limit or a `ct count` for each value of `key`, kept in the set `name`.
    void read_meter(const Json& key, const Json& statement, const std::string& name, bool expires) {
        const Json& bare = without_notes(key);
        std::map<Field, std::optional<unsigned>> keys;
        Family family{};
        for (const Json& part : bare.contains("concat") ? bare["concat"] : Json::array({bare})) {
            const bool is_masked = part.contains("&");
            const NftMatches::Subject subject = matches_.subject_of(is_masked ? part["&"].at(0) : part);
            parts_.require(subject.scope);
            keys[subject.field] =
                is_masked ? std::optional{read_netmask(text_of(part["&"].at(1)))} : std::nullopt;
            if (holds_addresses(subject.field)) family = subject.family;
        }
        Limit limit = read_limit(statement);
        limit.per = parts_.per(keys, family);
        limit.name = key_prefix_ + name;
        if (expires && !limit.rate.empty()) open_.caveats.insert(caveats::bucket_expiry);
        parts_.limit(std::move(limit));
    }

    /// `add @SET { ... }` or `update @SET { ... }`.
    void read_update(const Json& body) {
        if (body.at("op") == "delete") throw Unsupported(feature_of("the statement", "delete"));
        const Json& element = body.at("elem");
        if (const Json* meter = matches_.meter_of(body))
            return read_meter(
                element, *meter, text_of(body.at("set")),
                element.contains("elem") || matches_.set_named(body["set"]).contains("timeout"));
        const Values set = matches_.dynamic_set_for(body);
        if (!without_notes(element).contains("payload")) throw Unsupported(complex_elements);
        const NftMatches::Subject subject = matches_.subject_of(without_notes(element));
        if (!holds_addresses(subject.field)) throw Unsupported(complex_elements);
        parts_.require(subject.scope);
        parts_.add({set, subject.field}, body["op"] == "update");
    }

    /// Linux goes past `flow add` only with the packet that puts its connection in the flowtable, and the
    /// connection's later packets then bypass the rules. It offloads no connection by its first packet.
    void read_after_offload(const std::string& name) {
        if (name != "accept") throw Unsupported("the statement " + quote(name) + " after 'flow add'");
        parts_.require(both(where(Field::state, just(config::ConnectionState::established)),
                            where(Field::proto, values_of({just(packet::Protocol::tcp)->spans[0],
                                                           just(packet::Protocol::udp)->spans[0]}))));
        open_.target = Target::accept;
        open_.caveats.insert(caveats::flowtable);
    }

    /// Ends the rule with a part for each value of `map`. `finish` gives the part its action.
    void branch(const Json& map, auto finish) {
        const Target target = std::exchange(open_.target, Target::none);
        for (const auto& [value, cases] : matches_.read_map(map)) {
            Rule rule{.comment = open_.comment,
                      .cases = cases,
                      .target = target,
                      .ports = open_.ports,
                      .caveats = open_.caveats};
            finish(value, branches_.emplace_back(std::move(rule)));
        }
        if (branches_.empty()) branches_.push_back({.cases = {}});
    }

    /// Ends the rule with a part for each pair of a port in `ports` and a host in `to`, which may be a map
    /// too.
    void branch_by_port(const Json& ports, const Json& to, auto add_host) {
        branch(ports, [](const Json& port, Rule& rule) { rule.ports = write_nat_ports(ports_in(port)); });
        const auto hosts = to.contains("map") ? matches_.read_map(to["map"])
                                              : std::vector<std::pair<Json, Cases>>{{to, always}};
        if (branches_.size() * hosts.size() > limits::cases) throw Unsupported("a map with so many values");
        for (const Rule& by_port : std::exchange(branches_, {})) {
            for (const auto& [host, cases] : hosts) {
                Rule rule = by_port;
                rule.cases = both(rule.cases, cases);
                if (!rule.cases.empty()) add_host(host, branches_.emplace_back(std::move(rule)));
            }
        }
        if (branches_.empty()) branches_.push_back({.cases = {}});
    }

    void read_verdict(const Json& statement, Rule& rule) const {
        const auto [name, body] = only_member(statement);
        if (name == "xt") throw Unsupported("a part that iptables made: import the output of iptables-save");
        if (!verdicts.contains(name) || name == "reject" || name.ends_with("nat") || name == "masquerade")
            throw Unsupported(feature_of("the statement", name));
        rule.target = verdicts.at(name);
        if (rule.enters_chain()) rule.argument = key_prefix_ + text_of(body.at("target"));
    }

    void read_rejection(const Json& body) {
        const std::string type = body.contains("type") ? text_of(body["type"]) : "icmpx";
        if (type == "tcp reset") parts_.require(of_protocol(packet::Protocol::tcp));
        if (type == "icmp" || type == "icmpv6")
            parts_.require(of_family(type == "icmp" ? Family::ipv4 : Family::ipv6));
        open_.target = Target::reject;
        open_.argument = type == "tcp reset"     ? "tcp-reset"
                         : body.contains("expr") ? text_of(body["expr"])
                                                 : "port-unreachable";
        config::parse_rejection(open_.argument);
    }

    void read_mangle(const Json& key, const Json& value) {
        if (key.contains("tcp option") && key["tcp option"].at("name") == "maxseg") {
            parts_.require(of_protocol(packet::Protocol::tcp));
            const bool fits_mtu = value.contains("rt") && value["rt"].at("key") == "mtu";
            open_.tcp_mss = fits_mtu ? config::TcpMss::fit_mtu : config::parse_tcp_mss(text_of(value));
            return;
        }
        // Neither a trace nor a cleared UDP checksum changes what becomes of a packet.
        if (expression_name(key) == "meta nftrace" || (expression_name(key) == "udp checksum" && value == 0))
            return;
        if (!key.contains("payload") || key["payload"].value("field", "") != "dscp") {
            throw Unsupported(feature_of("a change to", expression_name(key)));
        }
        parts_.require(of_family(key["payload"].at("protocol") == "ip" ? Family::ipv4 : Family::ipv6));
        if (!value.contains("map")) {
            open_.dscp = read_dscp(text_of(value));
            return;
        }
        branch(value["map"], [](const Json& mark, Rule& rule) { rule.dscp = read_dscp(text_of(mark)); });
    }

    void read_nat(const std::string& name, const Json& body) {
        const std::string flags = body.contains("flags") ? text_of(body["flags"]) : "";
        if (flags.find("netmap") != std::string::npos) throw Unsupported(feature_of("the flag", "netmap"));
        if (flags.find("random") != std::string::npos && name != "dnat")
            open_.caveats.insert(caveats::random_ports);
        const bool maps_port = name != "masquerade" && body.contains("port") && body["port"].contains("map");
        if (body.contains("port") && !maps_port) open_.ports = write_nat_ports(ports_in(body["port"]));
        open_.target = verdicts.at(name);
        if (name == "masquerade") return;
        if (!body.contains("addr")) throw Unsupported("a translation without an address");
        const auto add_host = [](const Json& to, Rule& rule) {
            const bool has_ports = to.contains("concat");
            if (has_ports) rule.ports = write_nat_ports(ports_in(to["concat"].at(1)));
            add_nat_host(rule, addresses_in(has_ports ? to["concat"][0] : to));
        };
        const Json& to = body["addr"];
        if (maps_port) return branch_by_port(body["port"]["map"], to, add_host);
        if (!to.contains("map")) return add_host(to, open_);
        const Json* pool = name == "dnat" ? pool_in(to["map"]) : nullptr;
        if (pool == nullptr) return branch(to["map"], add_host);
        for (const Json& element : *pool) add_host(element.at(1), open_);
    }

    const std::string& key_prefix_;
    NftMatches& matches_;
    RuleParts parts_;
    Rule& open_ = parts_.open;
    std::vector<Rule> branches_;
    std::string problem_;  ///< The first unsupported test.
};

}  // namespace

std::vector<Rule> read_nft_rule(const Json& statements, const std::string& key_prefix, NftMatches& matches) {
    return StatementReader{key_prefix, matches}.read(statements);
}

}  // namespace sluice::import

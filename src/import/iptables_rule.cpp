#include "iptables_rule.hpp"

#include <utility>

#include <fmt/format.h>

#include "field_text.hpp"
#include "sluice/config/values.hpp"
#include "sluice/text/names.hpp"

namespace sluice::import {
namespace {

using packet::Protocol;

std::vector<std::string_view> split_at(char separator, std::string_view text) {
    std::vector<std::string_view> parts;
    for (std::size_t at = 0; at <= text.size(); at += parts.back().size() + 1)
        parts.push_back(text.substr(at, text.find(separator, at) - at));
    return parts;
}

/// Whether `word` is among words with spaces between them.
bool is_among(std::string_view word, std::string_view words) {
    return std::ranges::count(split_at(' ', words), word) != 0;
}

Cases on_interface(Field field, std::string_view name) {
    const bool wildcard = name.ends_with('+');
    return where(field, values_of({interface_span(name.substr(0, name.size() - wildcard), wildcard)}));
}

/// `A`, `A:B`, `A:` or `:B`, with commas between them.
Cases in_ranges(Field field, std::string_view text) {
    std::vector<Span> spans;
    for (const std::string_view range : split_at(',', text)) {
        const std::vector<std::string_view> ends = split_at(':', range);
        const Span span{ends.front().empty() ? 0 : read_number(field, ends.front()),
                        ends.back().empty() ? highest_of(field) : read_number(field, ends.back())};
        if (ends.size() > 2 || range.empty() || span.low > span.high)
            throw Unsupported("the range " + quote(range));
        spans.push_back(span);
    }
    return where(field, values_of(std::move(spans)));
}

Cases in_states(std::string_view text) {
    std::vector<Span> states;
    Cases translated;
    for (const std::string_view name : split_at(',', text)) {
        if (name == "SNAT") throw Unsupported("the state SNAT");
        if (name == "DNAT") translated = where(Field::has_dnat, just(true));
        if (name == "DNAT" || name == "UNTRACKED") continue;
        states.push_back(just(config::parse_state(name))->spans[0]);
    }
    std::ranges::sort(states);
    return either(where(Field::state, values_of(std::move(states))), translated);
}

Cases with_flags(std::string_view examined_names, std::string_view set_names) {
    const auto examined = static_cast<unsigned>(config::parse_tcp_flags(examined_names));
    const auto set = static_cast<unsigned>(config::parse_tcp_flags(set_names));
    std::vector<Span> passing;
    for (Number flags = 0; flags <= UINT8_MAX; ++flags)
        if ((flags & examined) == set) passing.push_back({flags, flags});
    return where(Field::tcp_flags, values_of(std::move(passing)));
}

Cases of_icmp_type(std::string_view text, packet::Family family) {
    if (text == "any" || (text == "255" && family == packet::Family::ipv4)) return always;
    const std::vector<std::string_view> parts = split_at('/', text);
    Cases type = where(Field::icmp_type, just(read_number(Field::icmp_type, parts[0], family)));
    if (parts.size() == 1) return type;
    return both(type, where(Field::icmp_code, just(read_number(Field::icmp_code, parts[1], family))));
}

Cases of_address_types(std::string_view text, bool of_source) {
    Cases cases;
    for (const std::string_view type : split_at(',', text))
        cases = either(cases, of_address_type(type, of_source));
    return cases;
}

class RuleReader {
public:
    RuleReader(std::span<const Argument> arguments, const std::string& key_prefix, const Firewall& firewall,
               const Ipsets& ipsets)
        : rest_(arguments), key_prefix_(key_prefix), firewall_(firewall), ipsets_(ipsets) {}

    Rule read() && {
        while (!rest_.empty()) {
            try {
                read_option();
            } catch (const Unsupported& error) {
                skip_values(error.what());
            } catch (const InputError& error) {
                skip_values(fmt::format("{} ({})", quote(option_), error.what()));
            }
        }
        if ((rule_.target == Target::snat || rule_.target == Target::dnat) && rule_.argument.empty())
            skip_values("a translation without an address");
        if (tests_mss_ && !rule_.tcp_mss) skip_values("the match 'tcpmss'");
        return std::move(rule_);
    }

private:
    /// Goes on to the next option, since the target says what leaving the rule out will do.
    void skip_values(const std::string& problem) {
        if (rule_.unsupported.empty()) rule_.unsupported = problem;
        while (!rest_.empty() &&
               (rest_[0].is_quoted || !(rest_[0].text.starts_with('-') || rest_[0].text == "!")))
            next();
    }

    const std::string& next() {
        if (rest_.empty()) throw InputError("it lacks a value");
        return std::exchange(rest_, rest_.subspan(1))[0].text;
    }

    bool take_negation() {
        return !rest_.empty() && !rest_[0].is_quoted && rest_[0].text == "!" && !next().empty();
    }

    [[nodiscard]] bool is(std::string_view names) const { return is_among(option_, names); }

    /// `scope` holds whether the option is negated or not.
    void require(const Cases& cases, const Cases& scope = always) {
        rule_.cases = both(both(rule_.cases, scope), negate_ ? negated(cases) : cases);
        if (rule_.limit && option_.starts_with("--")) rule_.caveats.insert(caveats::early_limit);
    }

    void require_transport_header() { rule_.cases = both(rule_.cases, with_transport_header()); }

    void read_option() {
        negate_ = take_negation();
        option_ = next();
        // Old versions put the `!` after the option.
        if (!is("-f --fragment --syn --comment") && rest_.size() > 1 && !rest_[1].text.starts_with('-'))
            negate_ |= take_negation();
        if (is("-m --match")) return read_module();
        if (is("-j --jump -g --goto")) return read_target();
        if (is("-c --set-counters")) return void((next(), next()));
        if (!read_basic_match() && !read_transport_match() && !read_other_match() && !read_target_option())
            throw Unsupported("the option " + quote(option_));
    }

    void read_module() {
        module_ = next();
        if (module_ == "limit" && rule_.limit) throw Unsupported("two limits");
        if (module_ == "limit") rule_.limit = Limit{"3/hour", "5"};
        if (is_among(module_, "tcp udp sctp icmp icmp6 icmpv6 multiport")) return require_transport_header();
        if (!is_among(module_,
                      "state conntrack comment limit iprange length ttl hl dscp addrtype pkttype policy set "
                      "tcpmss"))
            throw Unsupported("the match " + quote(module_));
    }

    void require_addresses(Field field) {
        std::vector<Span> spans;
        packet::Family family{};
        for (const std::string_view text : split_at(',', next())) {
            const config::AddressRange range = read_addresses(text);
            if (std::exchange(family, range.low.family) != family && !spans.empty())
                throw Unsupported("addresses of both IP versions");
            spans.push_back(span_of(range));
        }
        require(where(field, values_of(std::move(spans))), of_family(family));
    }

    bool read_basic_match() {
        if (is("-s --source --src --src-range")) {
            require_addresses(Field::src);
        } else if (is("-d --destination --dst --dst-range")) {
            require_addresses(Field::dst);
        } else if (is("-i --in-interface -o --out-interface")) {
            require(on_interface(is("-i --in-interface") ? Field::in : Field::out, next()));
        } else if (is("-p --protocol")) {
            const std::string& name = next();
            require(is_among(name, "all 0 ip") ? always
                                               : where(Field::proto, just(read_number(Field::proto, name))));
        } else if (is("-f --fragment")) {
            require(where(Field::fragment, just(true)));
        } else if (is("-4 --ipv4 -6 --ipv6")) {
            require(of_family(is("-4 --ipv4") ? packet::Family::ipv4 : packet::Family::ipv6));
        } else {
            return false;
        }
        return true;
    }

    bool read_transport_match() {
        if (is("--sport --sports --source-port --source-ports")) {
            require(in_ranges(Field::sport, next()));
        } else if (is("--dport --dports --destination-port --destination-ports")) {
            require(in_ranges(Field::dport, next()));
        } else if (is("--ports")) {
            const std::string& ports = next();
            require(either(in_ranges(Field::sport, ports), in_ranges(Field::dport, ports)));
        } else if (is("--syn")) {
            require(with_flags("FIN,SYN,RST,ACK", "SYN"), of_protocol(Protocol::tcp));
        } else if (is("--tcp-flags")) {
            const std::string& examined = next();
            require(with_flags(examined, next()), of_protocol(Protocol::tcp));
        } else if (is("--icmp-type --icmpv6-type")) {
            const auto family = is("--icmp-type") ? packet::Family::ipv4 : packet::Family::ipv6;
            require(of_icmp_type(next(), family), of_protocol(icmp_of(family)));
        } else if (is("--mss")) {
            tests_mss_ = true;
            rule_.caveats.insert("the MSS is now lowered whether or not it is " + quote(next()));
        } else {
            return false;
        }
        require_transport_header();
        return true;
    }

    bool read_other_match() {
        if (is("--comment")) {
            rule_.comment += (rule_.comment.empty() ? "" : " ") + next();
        } else if (is("--state --ctstate")) {
            require(in_states(next()));
        } else if (is("--limit --limit-burst") && rule_.limit) {
            read_limit(*rule_.limit);
        } else if (is("--length")) {
            require(in_ranges(Field::length, next()));
        } else if (is("--dscp --dscp-class --ttl-eq --hl-eq")) {
            require(in_ranges(is("--dscp --dscp-class") ? Field::dscp : Field::ttl, next()));
        } else if (is("--ttl-lt --hl-lt --ttl-gt --hl-gt")) {
            require(negated(in_ranges(Field::ttl, option_.ends_with("lt") ? next() + ':' : ':' + next())));
        } else if (is("--src-type --dst-type --pkt-type")) {
            const std::string& types = next();
            require(is("--pkt-type") && types == "unicast" ? always
                                                           : of_address_types(types, is("--src-type")));
        } else if (is("--dir --pol") && module_ == "policy") {
            if (next() == "ipsec" || negate_) throw Unsupported("IPsec policies");
        } else if (is("--match-set --set") && module_ == "set") {
            require_ipset();
        } else {
            return false;
        }
        return true;
    }

    void read_limit(Limit& limit) {
        const std::string& value = next();
        if (negate_) throw Unsupported("a negated limit");
        if (is("--limit")) {
            config::parse_rate(limit.rate = value.find('/') == std::string::npos ? value + "/s" : value);
        } else {
            limit.burst = std::to_string(config::parse_number(value, "a burst", 1, UINT32_MAX));
        }
    }

    void require_ipset() {
        const std::string& name = next();
        const std::string& side = next();
        const auto found = ipsets_.find(name);
        if (found == ipsets_.end())
            throw Unsupported("the ipset " + quote(name) +
                              ", unless the output of `ipset save` is in the file too");
        if (!found->second.values || !is_among(side, "src dst"))
            throw Unsupported("the ipset " + quote(name) + ", which holds more than addresses");
        require(where(side == "src" ? Field::src : Field::dst, found->second.values),
                of_family(found->second.family));
    }

    void read_target() {
        static const std::map<std::string_view, Target> plain{
            {"ACCEPT", Target::accept},  {"DROP", Target::drop}, {"REJECT", Target::reject},
            {"RETURN", Target::go_back}, {"SNAT", Target::snat}, {"MASQUERADE", Target::snat},
            {"DNAT", Target::dnat},      {"LOG", Target::none},  {"NFLOG", Target::none},
            {"ULOG", Target::none},      {"DSCP", Target::none}, {"TCPMSS", Target::none}};
        target_ = next();
        if (firewall_.chains.contains(key_prefix_ + target_)) {
            rule_.target = is("-j --jump") ? Target::jump : Target::go_to;
            rule_.argument = key_prefix_ + target_;
            return;
        }
        const auto found = plain.find(target_);
        if (found == plain.end()) {
            const bool annotates = is_among(
                target_, "MARK CONNMARK SECMARK CONNSECMARK CLASSIFY CHECKSUM TOS TRACE AUDIT ECN RATEEST");
            const bool names_helper = std::ranges::count(rest_, "--helper", &Argument::text) != 0;
            rule_.target = annotates ? Target::annotate : names_helper ? Target::helper : Target::unknown;
            throw Unsupported(names_helper ? "protocol helpers" : "the target " + quote(target_));
        }
        rule_.target = found->second;
        rule_.log = target_.ends_with("LOG");
        if (target_ == "REJECT") rule_.argument = "port-unreachable";
        if (target_ == "MASQUERADE") rule_.argument = "masquerade";
    }

    bool read_target_option() {
        if (rule_.log && (option_.starts_with("--log-") || option_.starts_with("--nflog-") ||
                          option_.starts_with("--ulog-"))) {
            const bool has_value =
                !is("--log-tcp-sequence --log-tcp-options --log-ip-options --log-uid --log-macdecode");
            if (const std::string value = has_value ? next() : "";
                option_.ends_with("-prefix") && rule_.comment.empty())
                rule_.comment = value;
        } else if (is("--reject-with") && target_ == "REJECT") {
            rule_.argument = next();
            if (config::parse_rejection(rule_.argument) == packet::Rejection::tcp_reset)
                rule_.cases = both(rule_.cases, of_protocol(Protocol::tcp));
        } else if (is("--set-dscp --set-dscp-class") && target_ == "DSCP") {
            rule_.dscp = read_dscp(next());
        } else if (is("--set-mss --clamp-mss-to-pmtu") && target_ == "TCPMSS") {
            rule_.tcp_mss = is("--set-mss") ? config::parse_tcp_mss(next()) : config::TcpMss::fit_mtu;
        } else if (is("--to-source --to-destination --to") && is_among(target_, "SNAT DNAT")) {
            read_translation(next());
        } else if (is("--random --random-fully --persistent") && rule_.target == Target::snat) {
            if (!is("--persistent")) rule_.caveats.insert(caveats::random_ports);
        } else {
            return false;
        }
        return true;
    }

    /// `ADDRESS[-ADDRESS][:PORT[-PORT]]`, where an IPv6 address before a port is in brackets.
    void read_translation(std::string text) {
        std::optional<std::uint16_t> port;
        const std::size_t colon = text.rfind(':');
        if (std::ranges::count(text, ':') == 1 ||
            (colon != std::string::npos && colon != 0 && text[colon - 1] == ']')) {
            if (rule_.target == Target::snat || text.find('-', colon) != std::string::npos || colon == 0)
                throw Unsupported("a translation to " + quote(text));
            port = config::parse_port(text.substr(colon + 1));
            text.resize(colon);
        }
        std::erase_if(text, [](char letter) { return letter == '[' || letter == ']'; });
        const config::AddressRange range = read_addresses(text);
        if (rule_.target == Target::dnat && range.low != range.high)
            throw Unsupported("a range of destinations");
        if (!rule_.argument.empty()) throw Unsupported("several translations");
        rule_.argument = write_translation(range, port);
        rule_.cases = both(rule_.cases, of_family(range.low.family));
    }

    std::span<const Argument> rest_;
    const std::string& key_prefix_;
    const Firewall& firewall_;
    const Ipsets& ipsets_;
    Rule rule_;
    std::string option_, module_, target_;
    bool negate_ = false;
    bool tests_mss_ = false;
};

}  // namespace

Rule read_iptables_rule(std::span<const Argument> arguments, const std::string& key_prefix,
                        const Firewall& firewall, const Ipsets& ipsets) {
    return RuleReader{arguments, key_prefix, firewall, ipsets}.read();
}

}  // namespace sluice::import

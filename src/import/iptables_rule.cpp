#include "iptables_rule.hpp"

#include <utility>

#include <fmt/format.h>

#include "features.hpp"
#include "field_text.hpp"
#include "iptables_limits.hpp"
#include "sluice/config/values.hpp"
#include "sluice/text/names.hpp"

namespace sluice::import {
namespace {

using packet::Protocol;

/// Whether `word` is in `words`, a list that is separated by spaces.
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

/// iptables' names for ICMP types and codes, where a config has other names.
constexpr text::Named<std::array<const char*, 2>> icmp_aliases[] = {
    {"ping", {"8", "128"}},
    {"pong", {"0", "129"}},
    {"ttl-exceeded", {"11", "3"}},
    {"ttl-zero-during-transit", {"11/0", "3/0"}},
    {"ttl-zero-during-reassembly", {"11/1", "3/1"}},
    {"network-unreachable", {"3/0"}},
    {"host-unreachable", {"3/1"}},
    {"protocol-unreachable", {"3/2"}},
    {"port-unreachable", {"3/3", "1/4"}},
    {"fragmentation-needed", {"3/4"}},
    {"source-route-failed", {"3/5"}},
    {"network-unknown", {"3/6"}},
    {"host-unknown", {"3/7"}},
    {"network-prohibited", {"3/9"}},
    {"host-prohibited", {"3/10"}},
    {"TOS-network-unreachable", {"3/11"}},
    {"TOS-host-unreachable", {"3/12"}},
    {"communication-prohibited", {"3/13", "1/1"}},
    {"host-precedence-violation", {"3/14"}},
    {"precedence-cutoff", {"3/15"}},
    {"network-redirect", {"5/0"}},
    {"host-redirect", {"5/1"}},
    {"TOS-network-redirect", {"5/2"}},
    {"TOS-host-redirect", {"5/3"}},
    {"ip-header-bad", {"12/0"}},
    {"required-option-missing", {"12/1"}},
    {"no-route", {nullptr, "1/0"}},
    {"beyond-scope", {nullptr, "1/2"}},
    {"address-unreachable", {nullptr, "1/3"}},
    {"failed-policy", {nullptr, "1/5"}},
    {"reject-route", {nullptr, "1/6"}},
    {"bad-header", {nullptr, "4/0"}},
    {"unknown-header-type", {nullptr, "4/1"}},
    {"unknown-option", {nullptr, "4/2"}},
    {"router-solicitation", {"10", "133"}},
    {"router-advertisement", {"9", "134"}},
    {"neighbor-solicitation", {nullptr, "135"}},
    {"neighbour-solicitation", {nullptr, "135"}},
    {"neighbor-advertisement", {nullptr, "136"}},
    {"neighbour-advertisement", {nullptr, "136"}},
    {"redirect", {"5", "137"}}};

Cases of_icmp_type(std::string_view text, packet::Family family) {
    if (text == "any" || (text == "255" && family == packet::Family::ipv4)) return always;
    for (const auto& [name, numbers] : icmp_aliases)
        if (const char* alias = numbers.at(static_cast<std::size_t>(family));
            alias != nullptr && text::equal_ignoring_case(name, text))
            text = alias;
    const std::vector<std::string_view> parts = split_at('/', text);
    Cases type = where(Field::icmp_type, just(read_number(Field::icmp_type, parts[0], family)));
    if (parts.size() == 1) return type;
    return both(type, where(Field::icmp_code, just(read_number(Field::icmp_code, parts[1], family))));
}

/// iptables fills an IPv4 address up with zeros, so `10/8` is 10.0.0.0/8.
std::string with_all_octets(std::string_view prefix) {
    const std::string_view address = prefix.substr(0, prefix.find('/'));
    std::string whole{address};
    const bool is_decimal = address.find_first_not_of("0123456789.") == std::string_view::npos;
    while (is_decimal && std::ranges::count(whole, '.') < 3) whole += ".0";
    return whole.append(prefix.substr(address.size()));
}

/// Spells out iptables' short names for rejections.
std::string rejection_named(const std::string& name) {
    if (name == "tcp-rst") return "tcp-reset";
    return name + (name.ends_with("-unreach") ? "able" : name.ends_with("-prohib") ? "ited" : "");
}

Cases of_address_types(std::string_view text, bool of_source) {
    Cases cases;
    for (const std::string_view type : split_at(',', text))
        cases = either(cases, of_address_type(type, of_source));
    return cases;
}

/// `VALUE[/MASK]` for the TOS byte. A name stands for a bit under the mask 0x3f.
std::pair<unsigned, unsigned> tos_and_mask(std::string_view text) {
    const std::vector<std::string_view> halves = split_at('/', text);
    const auto byte = [](std::string_view half) { return config::parse_number(half, "a TOS", 0, UINT8_MAX); };
    if (!text.empty() && std::isdigit(static_cast<unsigned char>(text[0])) != 0)
        return {byte(halves[0]), halves.size() == 1 ? UINT8_MAX : byte(halves[1])};
    return {text::choose<unsigned>("TOS", text,
                                   {{"Minimize-Delay", 16},
                                    {"Maximize-Throughput", 8},
                                    {"Maximize-Reliability", 4},
                                    {"Minimize-Cost", 2},
                                    {"Normal-Service", 0}}),
            0x3f};
}

class RuleReader {
public:
    RuleReader(std::span<const Argument> arguments, const IptablesTable& table)
        : rest_(arguments), table_(table) {}

    std::vector<Rule> read() && {
        while (!rest_.empty()) attempt([&] { read_option(); });
        finish_stateful_match();
        if (is_among(target_, "SNAT DNAT") && !rule_.enters_chain() && rule_.hosts.empty())
            skip_values("a translation without an address");
        if (tests_mss_ && !rule_.tcp_mss) skip_values(feature_of("the match", "tcpmss"));
        if (!problem_.empty()) rule_.unsupported = problem_;
        // The option that was refused may be the one that says how the packet changes.
        if (!problem_.empty() && rule_.target == Target::none && is_among(target_, "DSCP TOS TCPMSS"))
            rule_.target = Target::annotate;
        return std::move(parts_).finish();
    }

private:
    void attempt(auto step) {
        try {
            step();
        } catch (const Unsupported& error) {
            skip_values(error.what());
        } catch (const InputError& error) {
            skip_values(fmt::format("{} ({})", quote(option_), error.what()));
        }
    }

    /// Notes `problem` and goes on to the next option, since the target says what omitting the rule will do.
    void skip_values(const std::string& problem) {
        if (problem_.empty()) problem_ = problem;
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

    /// A packet must be in `scope` whether the option is negated or not.
    void require(const Cases& cases, const Cases& scope = always) {
        const Cases test = both(scope, negate_ ? negated(cases) : cases);
        // Linux tests the IP header before all matches, wherever its options stand in the rule. An option
        // after the target belongs to the protocol's match.
        const bool is_late = is_protocol_match_late_.value_or(false);
        if (is_basic() || (!target_.empty() && !is_late)) {
            Cases& first = parts_.closed.empty() ? rule_.cases : parts_.closed[0].cases;
            first = both(first, test);
        } else if (!target_.empty()) {
            parts_.require_before_actions(test);
        } else if (stateful_ && is_late) {
            after_stateful_ = both(after_stateful_, test);
        } else {
            parts_.require(test);
        }
    }

    /// Without `-m tcp`, iptables appends the protocol's match where the first of its options stands.
    void place_protocol_match() {
        if (!is_protocol_match_late_)
            is_protocol_match_late_ = stateful_ || rule_.limit || !parts_.closed.empty();
    }

    [[nodiscard]] bool is_basic() const {
        return is(
            "-s --source --src -d --destination --dest --dst -i --in-interface -o --out-interface -p "
            "--protocol "
            "--proto -f --fragment -4 --ipv4 -6 --ipv6");
    }

    void require_transport_header() {
        negate_ = false;
        place_protocol_match();
        require(with_transport_header());
    }

    void read_option() {
        negate_ = take_negation();
        option_ = next();
        // Old versions put the `!` after the option.
        if (!is("-f --fragment --syn --comment") && rest_.size() > 1 && !rest_[1].text.starts_with('-'))
            negate_ |= take_negation();
        if (const std::optional<int> values = stateful_ ? stateful_->values_after(option_) : std::nullopt)
            return stateful_->set(option_, values == 1 ? next() : "", negate_);
        if (is("-m --match")) return read_module();
        if (is("-j --jump -g --goto")) return read_target();
        if (is("-c --set-counters")) return void((next(), next()));
        // An option of an unknown match may share its name with a known option.
        if (is_module_unknown_ && option_.starts_with("--")) return skip_values(problem_);
        if (!read_basic_match() && !read_transport_match() && !read_connection_match() &&
            !read_other_match() && !read_target_option())
            throw Unsupported(feature_of("the option", option_));
    }

    void finish_stateful_match() {
        const std::optional<StatefulMatch> match = std::exchange(stateful_, {});
        if (!match) return;
        attempt([&] {
            match->add_to(parts_, table_.family);
            if (!is_always(after_stateful_)) parts_.require(std::exchange(after_stateful_, always));
        });
        // The match may be one that fills a list, and was refused before it could say so.
        rule_.changes_sets |= module_ == "recent" && !problem_.empty();
    }

    void read_module() {
        const std::string& module = next();
        is_module_unknown_ = false;
        if (module == "comment") return;
        finish_stateful_match();
        module_ = module;
        if (StatefulMatch::is_one(module_)) return void(stateful_.emplace(module_));
        if (is_among(module_, "tcp udp sctp icmp icmp6 icmpv6 multiport")) return require_transport_header();
        if (module_ == "rpfilter") return read_rpfilter();
        // Without `--pol`, the match asks for IPsec.
        if (module_ == "policy" && std::ranges::count(rest_, "--pol", &Argument::text) == 0)
            throw Unsupported(feature_of("the match", module_));
        if (module_ == "rt" && rest_.size() > 1 && rest_[0].text == "--rt-type" && rest_[1].text == "0") {
            rest_ = rest_.subspan(2);
            rule_.caveats.insert(caveats::routing_header);
            return parts_.require({});
        }
        is_module_unknown_ = !is_among(
            module_,
            "state conntrack iprange length ttl hl dscp tos addrtype pkttype policy set tcpmss owner");
        if (is_module_unknown_) throw Unsupported(feature_of("the match", module_));
    }

    void read_rpfilter() {
        bool is_strict = true, is_inverted = false;
        while (!rest_.empty() && is_among(rest_[0].text, "--loose --invert --validmark --accept-local")) {
            const std::string& option = next();
            is_strict &= option != "--loose";
            is_inverted |= option == "--invert";
            if (option == "--accept-local")
                rule_.caveats.insert(
                    "a packet from the router's own address gets no exemption from this check");
        }
        parts_.require(is_inverted ? negated(with_reverse_path(is_strict)) : with_reverse_path(is_strict));
    }

    void require_addresses(Field field, const Cases& scope = always) {
        std::vector<Span> spans;
        packet::Family family{};
        for (const std::string_view text : split_at(',', next())) {
            if (text == "0/0") return require(always, scope);  // Both tools take it for any address.
            const config::AddressRange range = read_addresses(with_all_octets(text));
            if (std::exchange(family, range.low.family) != family && !spans.empty())
                throw Unsupported("addresses of both IP versions");
            spans.push_back(span_of(range));
        }
        require(where(field, values_of(std::move(spans))), both(scope, of_family(family)));
    }

    bool read_basic_match() {
        if (is("-s --source --src --src-range")) {
            require_addresses(Field::src);
        } else if (is("-d --destination --dest --dst --dst-range")) {
            require_addresses(Field::dst);
        } else if (is("-i --in-interface -o --out-interface")) {
            require(on_interface(is("-i --in-interface") ? Field::in : Field::out, next()));
        } else if (is("-p --protocol") || (is("--proto") && module_ != "policy")) {
            const std::string name = text::lower_case(next());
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
        const std::optional<bool> place_before = is_protocol_match_late_;
        place_protocol_match();
        if (is("--sport --sports --source-port --source-ports")) {
            require(in_ranges(Field::sport, next()));
        } else if (is("--dport --dports --destination-port --destination-ports")) {
            require(in_ranges(Field::dport, next()));
        } else if (is("--ports --port")) {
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
            is_protocol_match_late_ = place_before;
            return false;
        }
        require_transport_header();
        return true;
    }

    bool read_connection_match() {
        if (is("--state --ctstate")) {
            require(in_states(next()));
        } else if (is("--ctorigdst")) {
            require_addresses(Field::original_dst, with_connection());
        } else if (is("--ctorigdstport")) {
            require(in_ranges(Field::original_dport, next()), with_connection());
        } else {
            return false;
        }
        return true;
    }

    void require_tos() {
        const auto [tos, mask] = tos_and_mask(next());
        if ((tos & 3U) != 0) throw Unsupported("a test of the ECN bits");
        if ((mask & 3U) != 0) rule_.caveats.insert("the test of the TOS now ignores the ECN bits");
        std::vector<Span> passing;
        for (Number dscp = 0; dscp <= highest_of(Field::dscp); ++dscp)
            if ((dscp * 4 & mask) == tos) passing.push_back({dscp, dscp});
        require(where(Field::dscp, values_of(std::move(passing))));
    }

    bool read_other_match() {
        if (is("--comment")) {
            rule_.comment += (rule_.comment.empty() ? "" : " ") + next();
        } else if (is("--uid-owner --gid-owner --socket-exists")) {
            if (!is("--socket-exists")) next();
            require({});  // A forwarded packet has no owner.
        } else if (is("--limit-iface-in")) {
            rule_.caveats.insert(caveats::any_own_address);
        } else if (is("--tos")) {
            require_tos();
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
            if (next() == "ipsec" || negate_) throw Unsupported(feature_of("the match", module_));
        } else if (is("--match-set --set") && module_ == "set") {
            require_ipset();
        } else {
            return false;
        }
        return true;
    }

    /// Reads the name of an ipset and the address that is looked up in it.
    std::pair<const Ipset&, Field> take_ipset() {
        const auto found = table_.ipsets.find(next());
        const std::string& side = next();
        if (found == table_.ipsets.end())
            throw Unsupported("ipsets whose entries are not given: import the output of `ipset save` too");
        if (!found->second.values || !is_among(side, "src dst"))
            throw Unsupported("ipsets that hold more than addresses");
        return {found->second, side == "src" ? Field::src : Field::dst};
    }

    void require_ipset() {
        const auto [set, side] = take_ipset();
        const Cases added = set.added ? where(side, set.added) : Cases{};
        require(set.added && set.values->spans.empty() ? added : either(added, where(side, set.values)),
                of_family(set.family));
    }

    void read_set_target() {
        const auto has = [&](const char* word) {
            return std::ranges::count(rest_, word, &Argument::text) != 0;
        };
        rule_.changes_sets = true;
        if (has("--del-set")) throw Unsupported(feature_of("the option", "--del-set"));
        const bool renews = has("--exist");
        if (next() != "--add-set") throw Unsupported("the target 'SET' without --add-set");
        const auto [set, side] = take_ipset();
        std::uint64_t timeout = set.timeout;
        while (!rest_.empty() && is_among(rest_[0].text, "--exist --timeout"))
            if (next() == "--timeout") timeout = config::parse_number(next(), "a timeout", 0, UINT32_MAX);
        if (!set.added || timeout != set.added->dynamic->timeout) throw Unsupported(several_timeouts);
        rule_.changes_sets = false;
        parts_.add({set.added, side}, renews);
    }

    void read_target() {
        static const std::map<std::string_view, Target> plain{
            {"ACCEPT", Target::accept},  {"DROP", Target::drop},     {"REJECT", Target::reject},
            {"RETURN", Target::go_back}, {"SNAT", Target::snat},     {"MASQUERADE", Target::snat},
            {"DNAT", Target::dnat},      {"LOG", Target::none},      {"NFLOG", Target::none},
            {"ULOG", Target::none},      {"DSCP", Target::none},     {"TCPMSS", Target::none},
            {"TOS", Target::none},       {"CHECKSUM", Target::none}, {"FLOWOFFLOAD", Target::none}};
        const bool is_jump = is("-j --jump");
        target_ = next();
        finish_stateful_match();
        is_module_unknown_ = false;
        if (table_.firewall.chains.contains(table_.key_prefix + target_)) {
            rule_.target = is_jump ? Target::jump : Target::go_to;
            rule_.argument = table_.key_prefix + target_;
            return;
        }
        if (target_ == "SET") return read_set_target();
        const auto found = plain.find(target_);
        if (found == plain.end()) refuse_target();
        rule_.target = found->second;
        rule_.log = target_.ends_with("LOG");
        if (target_ == "REJECT") rule_.argument = "port-unreachable";
        if (target_ == "FLOWOFFLOAD") rule_.caveats.insert(caveats::flowtable);
        // These two change no packet that the router forwards.
        if (is_among(target_, "CHECKSUM FLOWOFFLOAD")) rule_.cases.clear();
    }

    [[noreturn]] void refuse_target() {
        const auto option = std::ranges::find_if(
            rest_, [](const Argument& word) { return is_among(word.text, "--helper --notrack"); });
        const std::string keyword = target_ == "CT" && option != rest_.end() ? option->text : target_;
        rule_.target = is_mark(keyword)                               ? Target::mark
                       : is_among(keyword, "TRACE AUDIT")             ? Target::none
                       : is_among(keyword, "SECMARK CONNSECMARK ECN") ? Target::annotate
                       : keyword == "--helper"                        ? Target::helper
                                                                      : Target::unknown;
        is_module_unknown_ = true;
        throw Unsupported(feature_of("the target", keyword));
    }

    void read_new_tos() {
        const auto [tos, mask] = tos_and_mask(next());
        if ((mask & 0x3cU) != 0x3c) throw Unsupported("a change to single bits of the TOS");
        rule_.dscp = static_cast<config::Dscp>(tos / 4);
        rule_.caveats.insert("the TOS is now set as a whole DSCP, and the ECN bits are left alone");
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
            rule_.argument = rejection_named(next());
            if (config::parse_rejection(rule_.argument) == packet::Rejection::tcp_reset)
                rule_.cases = both(rule_.cases, of_protocol(Protocol::tcp));
        } else if (is("--set-dscp --set-dscp-class") && target_ == "DSCP") {
            rule_.dscp = read_dscp(next());
        } else if (is("--set-tos") && target_ == "TOS") {
            read_new_tos();
        } else if (is("--set-mss --clamp-mss-to-pmtu") && target_ == "TCPMSS") {
            rule_.tcp_mss = is("--set-mss") ? config::parse_tcp_mss(next()) : config::TcpMss::fit_mtu;
        } else if (is("--to-source --to-destination --to-dest --to") && is_among(target_, "SNAT DNAT")) {
            read_translation(next());
        } else if (is("--to-ports --to-port") && target_ == "MASQUERADE") {
            rule_.ports = write_nat_ports(config::parse_port_range(next()));
        } else if (is("--random --random-fully --persistent") && is_among(target_, "SNAT DNAT MASQUERADE")) {
            if (!is("--persistent") && target_ != "DNAT") rule_.caveats.insert(caveats::random_ports);
        } else if (is("--checksum-fill --hw") && is_among(target_, "CHECKSUM FLOWOFFLOAD")) {
            return true;
        } else {
            return false;
        }
        return true;
    }

    /// `ADDRESS[-ADDRESS][:PORT[-PORT]]`, where an IPv6 address before a port is in brackets.
    void read_translation(std::string text) {
        if (!rule_.hosts.empty()) throw Unsupported("several translations in one rule");
        const std::size_t colon = text.rfind(':');
        if (std::ranges::count(text, ':') == 1 ||
            (colon != std::string::npos && colon != 0 && text[colon - 1] == ']')) {
            if (colon == 0) throw Unsupported("a translation without an address");
            if (text.find('/', colon) != std::string::npos) throw Unsupported("a shifted range of ports");
            rule_.ports = write_nat_ports(config::parse_port_range(text.substr(colon + 1)));
            text.resize(colon);
        }
        std::erase_if(text, [](char letter) { return letter == '[' || letter == ']'; });
        add_nat_host(rule_, read_addresses(text));
    }

    std::span<const Argument> rest_;
    const IptablesTable& table_;
    RuleParts parts_;
    Rule& rule_ = parts_.open;
    std::optional<StatefulMatch> stateful_;  ///< It ends at the next match, or with the rule.
    Cases after_stateful_ = always;  ///< Tests among the options of `stateful_` that Linux makes after it.
    /// Whether the protocol's match follows a limit or a `recent` match. Empty until the rule has that match.
    std::optional<bool> is_protocol_match_late_;
    std::string option_, module_, target_, problem_;
    bool negate_ = false;
    bool tests_mss_ = false;
    bool is_module_unknown_ = false;
};

}  // namespace

std::vector<Rule> read_iptables_rule(std::span<const Argument> arguments, const IptablesTable& table) {
    // A hand-written rule may have matches after its target, and Linux still runs the target last.
    const auto is_in = [](std::string_view options) {
        return [=](const Argument& word) { return !word.is_quoted && is_among(word.text, options); };
    };
    std::vector<Argument> ordered{arguments.begin(), arguments.end()};
    const auto target = std::ranges::find_if(ordered, is_in("-j --jump -g --goto"));
    const auto match = std::find_if(target, ordered.end(), is_in("-m --match"));
    const auto is_target_option = is_in(
        "--log-prefix --log-level --reject-with --to --to-source --to-destination --to-dest --to-ports "
        "--to-port --set-mss "
        "--clamp-mss-to-pmtu --set-dscp --set-dscp-class");
    std::rotate(target, match, std::find_if(match, ordered.end(), is_target_option));
    return RuleReader{ordered, table}.read();
}

}  // namespace sluice::import

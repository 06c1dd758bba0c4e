#include "iptables_rule.hpp"

#include <utility>

#include <fmt/format.h>

#include "features.hpp"
#include "field_text.hpp"
#include "iptables_limits.hpp"
#include "iptables_values.hpp"
#include "sluice/config/values.hpp"
#include "sluice/text/names.hpp"

namespace sluice::import {
namespace {

using packet::Protocol;

/// Whether `word` is in `words`, a list that is separated by spaces.
bool is_among(std::string_view word, std::string_view words) {
    return std::ranges::count(split_at(' ', words), word) != 0;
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
        return is("-s --source --src -d --destination --dest --dst") ||
               is("-i --in-interface -o --out-interface") ||
               is("-p --protocol --proto -f --fragment -4 --ipv4 -6 --ipv6");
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
            const config::AddressRange range = read_iptables_addresses(text);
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
        "--to-port --set-mss --clamp-mss-to-pmtu --set-dscp --set-dscp-class");
    std::rotate(target, match, std::find_if(match, ordered.end(), is_target_option));
    return RuleReader{ordered, table}.read();
}

}  // namespace sluice::import

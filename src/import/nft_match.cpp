#include "nft_match.hpp"

#include <functional>

#include <fmt/format.h>

#include "features.hpp"
#include "field_text.hpp"
#include "nft_text.hpp"
#include "rule_parts.hpp"
#include "sluice/config/values.hpp"
#include "sluice/import/import.hpp"
#include "sluice/packet/parse.hpp"
#include "sluice/text/names.hpp"

namespace sluice::import {

using packet::Family;
using packet::Protocol;

namespace {

/// From linux/netfilter/nf_conntrack_common.h.
constexpr text::Named<unsigned> state_bits[] = {
    {"new", 8}, {"established", 2}, {"related", 4}, {"invalid", 1}, {"untracked", 64}};
constexpr unsigned dnat_bit = 32;
constexpr unsigned fragment_offset_bits = 0x1fff;

bool is_bit_field(Field field) {
    return field == Field::tcp_flags || field == Field::state || field == Field::has_dnat ||
           field == Field::fragment;
}

// NOLINTBEGIN(misc-no-recursion): limits::json_depth bounds it
unsigned bits_in(Field field, const Json& value) {
    if (value.is_number_unsigned()) return value.get<unsigned>();
    if (value.is_object()) return bits_in(field, value.at("|"));
    unsigned bits = 0;
    if (value.is_array()) {
        for (const Json& part : value) bits |= bits_in(field, part);
        return bits;
    }
    const std::string name = text_of(value);
    if (field == Field::tcp_flags) return static_cast<unsigned>(config::parse_tcp_flags(name));
    if (field == Field::state) return text::choose("state", name, state_bits);
    if (name != "dnat") throw Unsupported("the status " + quote(name));
    return dnat_bit;
}

Span span_in(Field field, Family family, const Json& value) {
    if (holds_addresses(field)) {
        const config::AddressRange range = addresses_in(value);
        if (range.low.family != family) throw Unsupported("an address of the other IP version");
        return span_of(range);
    }
    if (field == Field::in || field == Field::out) {
        std::string name = value.get<std::string>();
        const bool wildcard = name.ends_with('*') && !name.ends_with("\\*");
        if (name.ends_with("\\*")) name.erase(name.size() - 2, 1);
        return interface_span(name.substr(0, name.size() - wildcard), wildcard);
    }
    if (value.is_object()) {
        const Json& ends = value.at("range");
        const Span span{span_in(field, family, ends.at(0)).low, span_in(field, family, ends.at(1)).high};
        if (span.low > span.high) throw Unsupported("a range that runs backwards");
        return span;
    }
    const Number number = read_number(field, text_of(value), family);
    return {number, number};
}
// NOLINTEND(misc-no-recursion)

/// The values of a bit field that, masked, pass `test`.
Cases with_bits(Field field, unsigned mask, const std::function<bool(unsigned)>& test) {
    std::vector<Span> passing;
    for (unsigned value = 0; value <= highest_of(field); ++value) {
        const unsigned bits = field == Field::tcp_flags  ? value
                              : field == Field::state    ? state_bits[value].value
                              : field == Field::has_dnat ? value * dnat_bit
                                                         : value;
        if (test(bits & mask)) passing.push_back({value, value});
    }
    return where(field, values_of(std::move(passing)));
}

/// For `fib saddr type`, `fib daddr type` and `meta pkttype`, whose values are kinds of address: whether the
/// address is the source.
std::optional<bool> reads_type_of_source(const Json& left) {
    if (left.contains("meta") && left["meta"].at("key") == "pkttype") return false;
    if (!left.contains("fib") || left["fib"].at("result") != "type") return std::nullopt;
    const Json& flags = left["fib"].at("flags");
    if (flags == Json::array({"daddr", "iif"})) return false;
    const Json& flag = flags.is_array() && flags.size() == 1 ? flags[0] : flags;
    return flag == "saddr" || flag == "daddr" ? std::optional{flag == "saddr"} : std::nullopt;
}

/// AH gets a warning instead, since rules for IPsec often name it beside ESP.
bool names_extension_header(const Span& span) {
    const auto protocol = static_cast<Protocol>(span.low);
    return span.low == span.high && is_ipv6_extension(protocol) && protocol != ah;
}

/// The packets that pass `match` if it is a reverse path check, such as `fib saddr . iif oif missing`.
std::optional<Cases> reverse_path_test(const Json& match) {
    const Json &left = match.at("left"), &right = match.at("right");
    if (!left.contains("fib") || left["fib"].at("result") == "type" ||
        !(right.is_boolean() || right == 0 || right == "0"))
        return std::nullopt;
    const Json& flags = left["fib"].at("flags");
    const auto has = [&](const char* flag) {
        return std::find(flags.begin(), flags.end(), flag) != flags.end();
    };
    if (!has("saddr") || has("oif") || (match.at("op") != "==" && match["op"] != "!=")) return std::nullopt;
    const Cases has_route = with_reverse_path(has("iif"));
    return (right == true) == (match["op"] == "==") ? has_route : negated(has_route);
}

}  // namespace

const Json& without_notes(const Json& element) {
    return element.contains("elem") ? element["elem"].at("val") : element;
}

std::string expression_name(const Json& left) {
    const auto [kind, body] = only_member(left);
    if (kind == "payload" && body.contains("field"))
        return text_of(body.at("protocol")) + ' ' + text_of(body["field"]);
    if (kind == "fib") return nft_text(left);
    if (!body.contains("key")) return kind;
    return kind + ' ' + (body.contains("dir") ? text_of(body["dir"]) + ' ' : "") + text_of(body["key"]);
}

std::string text_of(const Json& value) {
    return value.is_string() ? value.get<std::string>()
                             : value.dump(-1, ' ', false, Json::error_handler_t::replace);
}

std::pair<std::string, const Json&> only_member(const Json& object) {
    if (!object.is_object() || object.size() != 1) throw Unsupported(quote(nft_text(object)));
    return {object.begin().key(), object.front()};
}

config::AddressRange addresses_in(const Json& value) {
    if (value.contains("prefix"))
        return read_addresses(text_of(value["prefix"].at("addr")) + '/' + text_of(value["prefix"].at("len")));
    if (value.contains("range"))
        return read_addresses(text_of(value["range"].at(0)) + '-' + text_of(value["range"].at(1)));
    return read_addresses(text_of(value));
}

const Json& NftMatches::set_named(const Json& reference) const {
    const std::string name = text_of(reference);
    const auto found = sets_.find(name.substr(name.starts_with('@')));
    if (found == sets_.end()) throw Unsupported("the set " + quote(name) + ", which the file lacks");
    return *found->second;
}

const Json& NftMatches::limit_named(const Json& name) const {
    const auto found = limits_.find(text_of(name));
    if (found == limits_.end()) throw Unsupported("the limit " + quote(nft_text(name)));
    return *found->second;
}

const Json* NftMatches::meter_of(const Json& update) const {
    const Json* meter = nullptr;
    const Json& holder = update.contains("stmt") ? update : set_named(update.at("set"));
    if (!holder.contains("stmt")) return nullptr;
    for (const Json& statement : holder["stmt"]) {
        if (statement.contains("counter")) continue;
        if (meter != nullptr) throw Unsupported("a set with several limits for each element");
        meter = &statement;
    }
    return meter;
}

std::uint64_t NftMatches::timeout_for(const Json& update) const {
    const Json& element = update.at("elem");
    const std::uint64_t usual = set_named(update.at("set")).value("timeout", 0U);
    return element.contains("elem") ? element["elem"].value("timeout", usual) : usual;
}

void NftMatches::note_update(const Json& update) try {
    const Json& set = set_named(update.at("set"));
    const std::string name = text_of(update["set"]);
    if (meter_of(update) != nullptr) {
        dynamic_sets_[name] = nullptr;
    } else if (update.at("op") != "delete" && (set.at("type") == "ipv4_addr" || set["type"] == "ipv6_addr")) {
        const DynamicSet settings{timeout_for(update), set.value("size", DynamicSet{}.max)};
        dynamic_sets_.try_emplace(
            name, std::make_shared<ValueList>(ValueList{.set = text_of(set["name"]), .dynamic = settings}));
    }
} catch (const Unsupported&) {  // NOLINT(bugprone-empty-catch): the rule is refused when it is read
}

Values NftMatches::dynamic_set_for(const Json& update) const {
    const auto found = dynamic_sets_.find(text_of(update.at("set")));
    if (found == dynamic_sets_.end() || !found->second) throw Unsupported(complex_elements);
    if (found->second->dynamic->timeout != timeout_for(update)) throw Unsupported(several_timeouts);
    return found->second;
}

NftMatches::Subject NftMatches::subject_of(const Json& left) {
    static const std::map<std::string, Subject> known = [] {
        const Cases ipv4 = of_family(Family::ipv4), ipv6 = of_family(Family::ipv6);
        const Cases has_connection = with_connection();
        std::map<std::string, Subject> all{
            {"meta iifname", {Field::in}},
            {"meta iif", {Field::in}},
            {"meta oifname", {Field::out}},
            {"meta oif", {Field::out}},
            {"meta l4proto", {Field::proto}},
            {"meta nfproto", {Field::family}},
            {"meta protocol", {Field::family}},
            {"ether type", {Field::family}},
            {"ip version", {Field::family, ipv4}},
            {"ip6 version", {Field::family, ipv6}},
            {"meta skuid", {.scope = {}}},
            {"meta skgid", {.scope = {}}},
            {"ct original ip daddr", {Field::original_dst, both(ipv4, has_connection)}},
            {"ct original ip6 daddr", {Field::original_dst, both(ipv6, has_connection), Family::ipv6}},
            {"ct original proto-dst", {Field::original_dport, has_connection}},
            {"meta length", {Field::length}},
            {"ct state", {Field::state}},
            {"ct status", {Field::has_dnat, has_connection}},
            {"th sport", {Field::sport}},
            {"th dport", {Field::dport}},
            {"ip saddr", {Field::src, ipv4}},
            {"ip daddr", {Field::dst, ipv4}},
            {"ip protocol", {Field::proto, ipv4}},
            {"ip dscp", {Field::dscp, ipv4}},
            {"ip ttl", {Field::ttl, ipv4}},
            {"ip length", {Field::length, ipv4}},
            {"ip frag-off", {Field::fragment, ipv4}},
            {"ip6 saddr", {Field::src, ipv6, Family::ipv6}},
            {"ip6 daddr", {Field::dst, ipv6, Family::ipv6}},
            {"ip6 nexthdr", {Field::proto, ipv6}},
            {"ip6 dscp", {Field::dscp, ipv6}},
            {"ip6 hoplimit", {Field::ttl, ipv6}},
            {"tcp flags", {Field::tcp_flags, of_protocol(Protocol::tcp)}}};
        for (const Protocol protocol : {Protocol::tcp, Protocol::udp, Protocol::sctp}) {
            all[config::protocol_name(protocol) + " sport"] = {Field::sport, of_protocol(protocol)};
            all[config::protocol_name(protocol) + " dport"] = {Field::dport, of_protocol(protocol)};
        }
        for (const Family family : {Family::ipv4, Family::ipv6}) {
            const Protocol icmp = icmp_of(family);
            all[config::protocol_name(icmp) + " type"] = {Field::icmp_type, of_protocol(icmp), family};
            all[config::protocol_name(icmp) + " code"] = {Field::icmp_code, of_protocol(icmp), family};
        }
        for (auto& [name, subject] : all)
            if (std::ranges::count(transport_fields, subject.field) != 0)
                subject.scope = both(subject.scope, with_transport_header());
        return all;
    }();
    const std::string name = expression_name(left);
    const auto found = known.find(name);
    if (found == known.end()) throw Unsupported(feature_of("a test of", name));
    reads_any_ports |= name.starts_with("th ");
    if (name == "ip6 nexthdr")
        caveats.insert("'ip6 nexthdr' now looks past extension headers, as 'meta l4proto' does");
    return found->second;
}

std::vector<const Json*> NftMatches::elements_of(const Json& right) {
    const Json* list = right.contains("set") ? &right["set"] : nullptr;
    bool is_dynamic = false;
    if (right.is_string() && text_of(right).starts_with('@')) {
        const Json& set = set_named(right);
        const std::string flags = text_of(set.value("flags", Json{}));
        const auto dynamic = dynamic_sets_.find(text_of(right));
        is_dynamic = dynamic != dynamic_sets_.end();
        if ((is_dynamic && !dynamic->second) || (set.contains("stmt") && meter_of(set) != nullptr))
            throw Unsupported("a test of a set whose elements have limits");
        if (!is_dynamic && (set.contains("timeout") || flags.find("timeout") != std::string::npos ||
                            flags.find("dynamic") != std::string::npos))
            caveats.insert(caveats::frozen_set(text_of(right)));
        if (!set.contains("elem")) return {};
        list = &set["elem"];
    }
    if (list == nullptr || !list->is_array()) return {list ? list : &right};
    std::vector<const Json*> elements;
    elements.reserve(list->size());
    for (const Json& element : *list) {
        if (is_dynamic && element.contains("elem") && element["elem"].contains("expires")) {
            caveats.insert(caveats::expiring_entries(text_of(right)));
        } else {
            elements.push_back(&without_notes(element));
        }
    }
    return elements;
}

Values NftMatches::values_in(const Subject& subject, const Json& right) {
    const Field field = subject.field;
    const bool is_port = holds_ports(field);
    const bool keeps_name =
        right.is_string() && text_of(right).starts_with('@') && (is_port || holds_addresses(field));
    const std::vector<const Json*> elements = elements_of(right);
    Values unnamed;
    Values& values =
        keeps_name
            ? named_values_[fmt::format("{} {} {}", is_port, subject.family == Family::ipv6, text_of(right))]
            : unnamed;
    if (values) return values;
    ValueList list{.set = keeps_name ? text_of(right).substr(1) : ""};
    if (keeps_name && dynamic_sets_.contains(text_of(right))) list.set += "-saved";
    for (const Json* element : elements) list.spans.push_back(span_in(field, subject.family, *element));
    return values = std::make_shared<const ValueList>(std::move(list));
}

// NOLINTBEGIN(misc-no-recursion): limits::json_depth bounds it
Cases NftMatches::scope_of(const Json& left) {
    if (reads_type_of_source(left)) return always;
    if (left.contains("&")) return scope_of(left["&"].at(0));
    if (!left.contains("concat")) return subject_of(left).scope;
    Cases scope = always;
    for (const Json& part : left["concat"]) scope = both(scope, scope_of(part));
    return scope;
}

Cases NftMatches::among(const Json& left, const Json& right) {
    Cases cases;
    if (const std::optional<bool> of_source = reads_type_of_source(left)) {
        if (left.contains("fib") && left["fib"]["flags"].size() > 1) caveats.insert(caveats::any_own_address);
        for (const Json* type : elements_of(right))
            cases = either(cases, *type == "host" ? always : of_address_type(text_of(*type), *of_source));
        return cases;
    }
    if (left.contains("concat")) {
        for (const Json* element : elements_of(right)) {
            Cases row = always;
            for (std::size_t i = 0; i < left["concat"].size(); ++i)
                row = both(row, among(left["concat"].at(i), element->at("concat").at(i)));
            std::ranges::move(row, std::back_inserter(cases));
        }
        return cases;
    }
    const bool is_masked = left.contains("&");
    const Subject subject = subject_of(is_masked ? left["&"].at(0) : left);
    const Field field = subject.field;
    if (!is_bit_field(field) && !is_masked) {
        const Values values = values_in(subject, right);
        if (expression_name(left) == "ip6 nexthdr" &&
            std::ranges::any_of(values->spans, names_extension_header))
            throw Unsupported(feature_of("a test of", "exthdr"));
        const auto dynamic = right.is_string() ? dynamic_sets_.find(text_of(right)) : dynamic_sets_.end();
        if (dynamic == dynamic_sets_.end()) return where(field, values);
        if (field == Field::original_dst) throw Unsupported("a set of the destinations before NAT");
        return either(where(field, dynamic->second), values->spans.empty() ? Cases{} : where(field, values));
    }

    const unsigned mask = is_masked && is_bit_field(field) ? bits_in(field, left["&"].at(1)) : ~0U;
    std::vector<unsigned> listed;
    for (const Json* element : is_bit_field(field) ? elements_of(right) : std::vector<const Json*>{})
        listed.push_back(bits_in(field, *element));
    // Of a connection's status and of `frag-off`, a config knows just one thing each.
    if (!is_bit_field(field) || (field == Field::has_dnat && mask != dnat_bit) ||
        (field == Field::fragment && (mask != fragment_offset_bits || listed != std::vector{0U})))
        throw Unsupported("this test of the bits of " +
                          quote(expression_name(is_masked ? left["&"][0] : left)));
    return with_bits(field, mask, [&](unsigned bits) { return std::ranges::count(listed, bits) != 0; });
}
// NOLINTEND(misc-no-recursion)

Cases NftMatches::read(const Json& match) {
    const Json &left = match.at("left"), &right = match.at("right");
    const std::string op = text_of(match.at("op"));
    if (const std::optional<Cases> cases = reverse_path_test(match)) return *cases;
    if (left == Json{{"exthdr", {{"name", "rt"}, {"field", "type"}}}} && op == "==" && right == 0) {
        caveats.insert(caveats::routing_header);
        return {};
    }
    const Cases scope = scope_of(left);
    if (scope.empty()) return {};
    const bool is_plain = !left.contains("&") && !left.contains("concat") && !reads_type_of_source(left);
    if (is_plain && (op == "in" || op == "!") && is_bit_field(subject_of(left).field)) {
        const Cases none_set = among({{"&", Json::array({left, right})}}, 0U);
        return both(scope, op == "!" ? none_set : negated(none_set));
    }
    if (op == "==" || op == "in") return both(scope, among(left, right));
    if (op == "!=") return both(scope, negated(among(left, right)));

    const bool is_below = op == "<=" || op == ">";
    if ((op == "<" || op == ">") && left.contains("&") &&
        subject_of(left["&"].at(0)).field == Field::tcp_flags) {
        const unsigned edge = bits_in(Field::tcp_flags, right);
        return both(scope, with_bits(Field::tcp_flags, bits_in(Field::tcp_flags, left["&"].at(1)),
                                     [&](unsigned bits) { return op == "<" ? bits < edge : bits > edge; }));
    }
    if (!is_plain || (!is_below && op != ">=" && op != "<")) throw Unsupported("the operator " + quote(op));
    const Subject subject = subject_of(left);
    if (is_bit_field(subject.field) || subject.field == Field::in || subject.field == Field::out)
        throw Unsupported("the operator " + quote(op));
    const Span edge = span_in(subject.field, subject.family, right);
    const Cases up_to_edge =
        where(subject.field,
              values_of({is_below ? Span{0, edge.high} : Span{edge.low, highest_of(subject.field)}}));
    return both(scope, op.ends_with('=') ? up_to_edge : negated(up_to_edge));
}

std::vector<std::pair<Json, Cases>> NftMatches::read_map(const Json& map) {
    std::map<Json, std::size_t> positions;
    std::vector<std::pair<Json, Json>> keys_by_value;
    for (const Json* element : elements_of(map.at("data"))) {
        if (without_notes(element->at(0)) == "*") throw Unsupported("a map's catch-all element");
        const auto [at, is_new] = positions.emplace(element->at(1), positions.size());
        if (is_new) keys_by_value.emplace_back(element->at(1), Json::array());
        keys_by_value[at->second].second.push_back(element->at(0));
    }
    if (keys_by_value.size() > limits::cases) throw Unsupported("a map with so many values");
    const Cases scope = scope_of(map.at("key"));
    std::vector<std::pair<Json, Cases>> branches;
    branches.reserve(keys_by_value.size());
    for (auto& [value, keys] : keys_by_value)
        branches.emplace_back(std::move(value), both(scope, among(map["key"], {{"set", std::move(keys)}})));
    return branches;
}

}  // namespace sluice::import

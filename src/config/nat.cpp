#include <fmt/format.h>

#include "match_keys.hpp"
#include "sluice/config/limits.hpp"
#include "sluice/config/values.hpp"
#include "sluice/text/names.hpp"

namespace sluice::config {
namespace {

using packet::Protocol;

Translation to_addresses(const AddressRange& range, std::optional<std::uint16_t> port = {}) {
    for (const packet::IpAddress& end : {range.low, range.high}) {
        if (!is_routable(end))
            throw InputError(to_string(end) + " cannot be routed: give the address of a host");
    }
    return {Translation::Kind::addresses, range, port};
}

Translation parse_snat(std::string_view text) {
    if (text::equal_ignoring_case(text, "none")) return {};
    if (text::equal_ignoring_case(text, "masquerade")) return {Translation::Kind::masquerade};
    if (text.find_first_of(".:") == std::string_view::npos)
        throw InputError(quote(text) +
                         " is not a source: give masquerade, none, an address or a range of them");
    if (text.find('.') < text.find(':') && text.find(':') != std::string_view::npos)
        throw InputError(quote(text) + " has a port, and snat chooses those itself: give only the address");
    return to_addresses(parse_address_range(text));
}

Translation parse_dnat(std::string_view text) {
    if (text::equal_ignoring_case(text, "none")) return {};
    if (const auto address = packet::IpAddress::parse(text)) return to_addresses({*address, *address});
    if (text.find(':') == std::string_view::npos || text.starts_with(':'))
        throw InputError(
            quote(text) +
            " is not a destination: write it as 192.0.2.1, \"192.0.2.1:80\", \"[2001:db8::1]:80\" or none");
    const Endpoint endpoint = parse_endpoint(text);
    if (endpoint.port == 0) throw InputError("port 0 cannot be connected to: give another, or leave it out");
    return to_addresses({endpoint.address, endpoint.address}, endpoint.port);
}

/// An entry matches only the family that it can translate.
void narrow_to_family(Rule& rule, packet::Family family, const YamlNode& target) {
    if (!can_match(rule.match, family))
        target.fail("this address is of the other IP version than the entry's 'src' and 'dst'");
    if (!can_match(rule.match, other_family(family))) return;
    rule.excluded.resize(1);
    rule.excluded[0].src.push_back({.address = {other_family(family)}});
}

void check_port(const Rule& rule, const YamlNode& target) {
    const auto has_plain_ports = [](Protocol each) { return each == Protocol::tcp || each == Protocol::udp; };
    if (rule.match.proto.empty() ? !rule.match.names_ports()
                                 : !std::ranges::all_of(rule.match.proto, has_plain_ports))
        target.fail("only tcp and udp can be sent to another port: add 'proto: tcp' or 'proto: udp'");
}

bool leads_to_router(const Translation& to, const Config& config) {
    return to.kind == Translation::Kind::addresses &&
           std::ranges::any_of(config.interfaces, [&](const Interface& interface) {
               return std::ranges::count(interface.addresses, to.addresses.low, &packet::Prefix::address) !=
                      0;
           });
}

void read_nat_entry(const YamlNode& node, Draft& draft) {
    const YamlNode *name = nullptr, *excluded = nullptr, *snat = nullptr, *dnat = nullptr,
                   *proxy_arp = nullptr;
    MatchKeys fields;
    std::vector<Key> known{{"name", name}, {"snat", snat}, {"dnat", dnat}, {"proxy_arp", proxy_arp}};
    fields.declare(known);
    known.emplace_back("not", excluded);
    read_keys(node, "nat", known);
    if (snat && dnat) dnat->fail("an entry has 'snat' or 'dnat', not both: make it two");
    const YamlNode* target = snat ? snat : dnat;
    if (!target) node.fail("a nat entry needs 'snat' or 'dnat', as in 'snat: masquerade'");

    Rule rule{.name = name ? name->name() : fmt::format("{} {}", snat ? "snat" : "dnat", target->name()),
              .where = node.where(),
              .match = fields.read(draft)};
    if (excluded) rule.excluded = {read_excluded(*excluded, draft)};
    check_fields(rule.match, fields, nullptr, draft);
    if (rule.uses(Source::packet) || rule.uses(Source::connection) || rule.uses(Source::nat))
        node.fail(
            "a nat entry holds for a whole connection, so it matches only on interfaces, local, addresses, "
            "proto and ports");
    if (dnat && (!rule.match.out.empty() || (excluded && !rule.excluded[0].out.empty())))
        node.fail("'dnat' comes before the routes, so 'out' is not known yet: use 'in' or 'dst'");

    Translation translation = target->as(snat ? parse_snat : parse_dnat);
    if (proxy_arp) translation.proxy_arp = proxy_arp->as(parse_bool);
    if (translation.kind == Translation::Kind::addresses)
        narrow_to_family(rule, translation.addresses.low.family, *target);
    if (translation.port) check_port(rule, *target);
    if (dnat && leads_to_router(translation, draft.config))
        draft.notice(*dnat,
                     "'dnat' cannot lead to the router itself, so these packets reach it untranslated: give "
                     "another host's address");
    NatList& list = snat ? draft.config.snat : draft.config.dnat;
    list.rules.push_back(std::move(rule));
    list.translations.push_back(translation);
}

}  // namespace

void read_nat(const YamlNode& section, Draft& draft) {
    const std::vector<const YamlNode*> entries = section.items();
    if (entries.size() > limits::nat_entries)
        entries[limits::nat_entries]->fail(
            fmt::format("more than the limit of {} nat entries", limits::nat_entries));
    for (const YamlNode* entry : entries) read_nat_entry(*entry, draft);
}

void read_conntrack(const YamlNode& section, Draft& draft) {
    const auto read_max = [&](const YamlNode& value) {
        draft.config.conntrack.max = value.number("a number of connections", 1, limits::connections);
    };
    read_keys(section, "conntrack", {{"max", read_max}});
}

}  // namespace sluice::config

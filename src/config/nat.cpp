#include <fmt/format.h>

#include "match_keys.hpp"
#include "sluice/config/limits.hpp"
#include "sluice/config/values.hpp"
#include "sluice/text/names.hpp"

namespace sluice::config {
namespace {

using packet::Protocol;

AddressRange routable(const AddressRange& range) {
    for (const packet::IpAddress& end : {range.low, range.high}) {
        if (!is_routable(end))
            throw InputError(to_string(end) + " cannot be routed: give the address of a host");
    }
    return range;
}

PortRange parse_nat_ports(std::string_view text) {
    const PortRange ports = parse_port_range(text);
    if (ports.low == 0) throw InputError("port 0 cannot be connected to: give another, or leave it out");
    return ports;
}

Translation parse_snat(std::string_view text) {
    if (text::equal_ignoring_case(text, "none")) return {};
    if (text::equal_ignoring_case(text, "masquerade")) return {Translation::Kind::masquerade};
    if (text.find_first_of(".:") == std::string_view::npos)
        throw InputError(quote(text) +
                         " is not a source: give masquerade, none, an address or a range of them");
    if (text.find('.') < text.find(':') && text.find(':') != std::string_view::npos)
        throw InputError(quote(text) + " has a port: give only the address, and put the ports under 'ports'");
    return {Translation::Kind::addresses, routable(parse_address_range(text))};
}

/// `ADDRESS` or `FIRST-LAST`, each with or without square brackets.
std::optional<AddressRange> parse_hosts(std::string_view text) {
    const auto bare = [](std::string_view address) {
        if (address.starts_with('[')) address.remove_prefix(1);
        if (address.ends_with(']')) address.remove_suffix(1);
        return packet::IpAddress::parse(address);
    };
    const auto [first, last] = split_range(text, "-");
    if (!bare(first) || !bare(last)) return std::nullopt;
    return routable(checked_range(*bare(first), *bare(last)));
}

Destination parse_destination(std::string_view text) {
    if (const std::optional<AddressRange> hosts = parse_hosts(text)) return {*hosts};
    const std::size_t colon = text.find(':', text.starts_with('[') ? text.rfind(']') : 0);
    if (colon != std::string_view::npos)
        if (const std::optional<AddressRange> hosts = parse_hosts(text.substr(0, colon)))
            return {*hosts, parse_nat_ports(text.substr(colon + 1))};
    throw InputError(
        quote(text) +
        " is not a destination: write it as 192.0.2.1, \"192.0.2.1:80\", \"[2001:db8::1]:80\" or none");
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

bool leads_to_router(const AddressRange& hosts, const Config& config) {
    return std::ranges::any_of(config.interfaces, [&](const Interface& interface) {
        return std::ranges::any_of(interface.addresses, [&](const packet::Prefix& own) {
            return hosts.low <= own.address && own.address <= hosts.high;
        });
    });
}

Translation read_snat(const YamlNode& target, const YamlNode* ports, Rule& rule) {
    Translation to = target.as(parse_snat);
    if (to.kind == Translation::Kind::addresses) narrow_to_family(rule, to.addresses.low.family, target);
    if (ports && to.kind == Translation::Kind::none)
        ports->fail("'snat: none' changes no port: remove 'ports', or give an address");
    if (ports) to.ports = ports->as(parse_nat_ports);
    return to;
}

Translation read_dnat(const YamlNode& target, Rule& rule, Draft& draft) {
    const std::vector<const YamlNode*> items = target.some_items();
    if (items.size() == 1 && text::equal_ignoring_case(items[0]->text(), "none")) return {};
    Translation to{Translation::Kind::addresses};
    for (const YamlNode* item : items) {
        const Destination added = to.destinations.emplace_back(item->as(parse_destination));
        if (added.addresses.low.family != to.destinations[0].addresses.low.family)
            item->fail("this list has both IPv4 and IPv6 addresses: make an entry for each version");
        if (added.ports) check_port(rule, *item);
        if (leads_to_router(added.addresses, draft.config))
            draft.notice(*item,
                         "'dnat' cannot lead to the router itself, so these packets reach it untranslated: "
                         "give another host's address");
    }
    narrow_to_family(rule, to.destinations[0].addresses.low.family, target);
    return to;
}

/// The name of an entry that has none, such as `dnat 192.0.2.1|192.0.2.2`.
std::string default_name(std::string_view key, const YamlNode& target) {
    constexpr std::size_t most_items = 3;
    const std::vector<const YamlNode*> items = target.some_items();
    std::string name{key};
    for (std::size_t at = 0; at < std::min(items.size(), most_items); ++at)
        name += (at == 0 ? " " : "|") + items[at]->name();
    return items.size() > most_items ? name + "|..." : name;
}

void read_nat_entry(const YamlNode& node, Draft& draft) {
    const YamlNode *name = nullptr, *excluded = nullptr, *snat = nullptr, *dnat = nullptr, *ports = nullptr,
                   *proxy_arp = nullptr;
    MatchKeys fields;
    std::vector<Key> known{
        {"name", name}, {"snat", snat}, {"dnat", dnat}, {"ports", ports}, {"proxy_arp", proxy_arp}};
    fields.declare(known);
    known.emplace_back("not", excluded);
    read_keys(node, "nat", known);
    if (snat && dnat) dnat->fail("an entry has 'snat' or 'dnat', not both: make it two");
    const YamlNode* target = snat ? snat : dnat;
    if (!target) node.fail("a nat entry needs 'snat' or 'dnat', as in 'snat: masquerade'");

    Rule rule{.name = name ? name->name() : default_name(snat ? "snat" : "dnat", *target),
              .where = node.where(),
              .match = fields.read(draft)};
    if (excluded) rule.excluded = {read_excluded(*excluded, draft)};
    check_fields(rule.match, fields, nullptr, draft);
    if (rule.uses(Source::packet) || rule.uses(Source::connection) || rule.uses(Source::nat) ||
        rule.checks_rpf())
        node.fail(
            "a nat entry holds for a whole connection, so it matches only on interfaces, local, addresses, "
            "proto and ports");
    if (dnat && (!rule.match.out.empty() || (excluded && !rule.excluded[0].out.empty())))
        node.fail("'dnat' comes before the routes, so 'out' is not known yet: use 'in' or 'dst'");
    if (dnat && ports)
        ports->fail("'ports' are those of 'snat': for 'dnat' write them as \"192.0.2.1:8000-8010\"");

    Translation translation = snat ? read_snat(*snat, ports, rule) : read_dnat(*dnat, rule, draft);
    if (proxy_arp) translation.proxy_arp = proxy_arp->as(parse_bool);
    NatList& list = snat ? draft.config.snat : draft.config.dnat;
    list.rules.push_back(std::move(rule));
    list.translations.push_back(std::move(translation));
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
    const auto read_counters = [&](const YamlNode& value) {
        draft.config.conntrack.counters = value.as(parse_bool);
    };
    read_keys(section, "conntrack", {{"max", read_max}, {"counters", read_counters}});
}

}  // namespace sluice::config

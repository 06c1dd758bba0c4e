// The input is a config. It may name the files `table.txt` and `acl.rules`.

#include <set>

#include "checked_config.hpp"
#include "sluice/config/loader.hpp"

namespace sluice::fuzz {
namespace {

void check_per_host(const std::optional<config::PerHost>& per) {
    require(!per || (per->prefix[0] <= 32 && per->prefix[1] <= 128), "a prefix length fits its family");
}

void check_live_tests(const config::Rule& rule, const config::Config& config) {
    for (const config::SetTest& test : rule.set_tests)
        for (const std::string& name : test.dynamic)
            require(config.dynamic_sets.contains(name), "a set that is tested is dynamic");
    for (const config::SetAddition& addition : rule.additions)
        require(config.dynamic_sets.contains(addition.set), "a set that is added to is dynamic");
    if (const auto& limit = rule.limit) {
        require(limit->rate.per_second > 0 && limit->rate.burst > 0 && limit->max_hosts > 0,
                "a limit lets something through");
        check_per_host(limit->per);
    }
    if (const auto& limit = rule.connection_limit) {
        require(config.conntrack.enabled, "connections that are counted are tracked");
        check_per_host(limit->per);
    }
}

void check_dynamic_set(const config::DynamicSet& set) {
    require(set.max > 0 && (!set.initial || set.initial->size() <= set.max), "a set has room for its file");
    check_timeout(set.timeout);
    if (set.initial) check_entries(*set.initial);
}

void check_config(const config::Config& config) {
    const std::size_t interfaces = config.interfaces.size();
    require(interfaces != 0, "there is an interface");
    for (const config::Interface& interface : config.interfaces) {
        require(interface.device ? !interface.parent : interface.parent && interface.vlan,
                "an interface is a port or a VLAN");
        if (interface.parent) check_interface(*interface.parent, interfaces);
    }
    for (const config::Neighbor& neighbor : config.neighbors)
        check_interface(neighbor.at.interface, interfaces);
    for (const auto& list : config.routes) check_routes(*list, interfaces);

    std::set<std::string> names;
    for (const config::Rule& rule : *config.rules) {
        require(names.insert(rule.name).second, "rule names are unique");
        check_match(rule.match);
        check_live_tests(rule, config);
        for (const auto* listed : {&rule.match.in, &rule.match.out})
            for (const packet::InterfaceId id : *listed)
                if (id != config::Details::no_interface) check_interface(id, interfaces);
        for (const config::OnLink& gateway : rule.via) check_interface(gateway.interface, interfaces);
    }
    for (const auto& [name, set] : config.dynamic_sets) check_dynamic_set(set);
    require(!config.sflow || config.sflow->rate > 0, "sFlow samples one packet in a positive number");
    for (const std::string& notice : config.notices) require_printable(notice);
}

}  // namespace

void try_input(packet::Bytes input) {
    static const config::FileContents files{
        {"table.txt", "203.0.113.0/24\n2001:db8:9::/48\n"},
        {"acl.rules", "@10.1.0.0/16 192.0.2.7/32 0 : 65535 443 : 443 0x06/0xFF 0x0000/0x0200\n"}};
    // A refusal may name any of the three files.
    read_or_refuse("", [input] { check_config(config::parse_config(text_of(input), files)); });
}

}  // namespace sluice::fuzz

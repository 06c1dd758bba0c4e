// The input is a config. It may name the files `table.txt` and `acl.rules`.

#include <set>

#include "checked_config.hpp"
#include "sluice/config/loader.hpp"

namespace sluice::fuzz {
namespace {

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
        for (const auto* listed : {&rule.match.in, &rule.match.out})
            for (const packet::InterfaceId id : *listed)
                if (id != config::Details::no_interface) check_interface(id, interfaces);
        for (const config::OnLink& gateway : rule.via) check_interface(gateway.interface, interfaces);
    }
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

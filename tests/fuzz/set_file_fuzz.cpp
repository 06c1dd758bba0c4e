// The input is a list of addresses or ports, in any encoding, compressed or not.

#include "checked_config.hpp"
#include "sluice/config/set_file.hpp"

namespace sluice::fuzz {

void try_input(packet::Bytes input) {
    read_or_refuse("input", [input] {
        const config::SetFile file = config::parse_set_file(text_of(input), "input");
        require(!file.set.has_addresses() || !file.set.has_ports(), "a set has addresses or ports");
        for (const std::string& notice : file.notices) require_printable(notice);
        std::string written;
        for (const packet::Prefix& prefix : file.set.prefixes()) written += to_string(prefix) + '\n';
        const config::Set again = config::parse_set_file(written, "written").set;
        require(again.ipv4 == file.set.ipv4 && again.ipv6 == file.set.ipv6, "its prefixes give the same set");
    });
    read_or_refuse("input", [input] {
        const config::SetEntries file = config::parse_set_entries(text_of(input), "input");
        check_entries(file.entries);
        config::SetBuilder builder;
        for (const config::SetEntry& entry : file.entries) builder.add(config::range_of(entry.prefix));
        const config::Set merged = std::move(builder).build();
        const config::SetFile fixed = config::parse_set_file(text_of(input), "input");
        require(
            merged.ipv4 == fixed.set.ipv4 && merged.ipv6 == fixed.set.ipv6 && file.notices == fixed.notices,
            "a file means the same for a dynamic set as for any other");
    });
}

}  // namespace sluice::fuzz

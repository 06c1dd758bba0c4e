// The input is a ClassBench rule file, in any encoding, compressed or not.

#include "checked_config.hpp"
#include "sluice/config/rule_file.hpp"

namespace sluice::fuzz {

void try_input(packet::Bytes input) {
    read_or_refuse("input", [input] {
        std::uint32_t line = 0;
        for (const auto& filter : config::parse_rule_file(text_of(input), "input").filters) {
            require(filter.line > line, "each rule has a line of its own, which names it");
            line = filter.line;
            check_match(filter.match);
        }
    });
}

}  // namespace sluice::fuzz

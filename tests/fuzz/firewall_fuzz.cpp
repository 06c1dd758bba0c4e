// The input is the output of iptables-save or of nft.

#include <yaml-cpp/yaml.h>

#include "sluice/import/import.hpp"
#include "target.hpp"

namespace sluice::fuzz {

void try_input(packet::Bytes input) {
    try {
        const import::Dump dump{"input", std::string{text_of(input)}};
        const import::Imported result = import::import_firewall({&dump, 1});
        for (const std::string& notice : result.notices) require_printable(notice);
        for (const import::Omission& omission : result.omissions) require_printable(omission.problem);
        for (const auto& section : YAML::Load(result.yaml)) {
            const std::string& key = section.first.Scalar();
            require(
                key == "sets" || key == "chains" || key == "rules" || key == "nat" || key == "default_action",
                "no text of the input becomes a key");
        }
    } catch (const InputError& error) {
        require_printable(error.what());
    }
}

}  // namespace sluice::fuzz

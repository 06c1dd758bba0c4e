#pragma once

#include <string>
#include <vector>

#include "sluice/config/set.hpp"

namespace sluice::config {

/// A list of addresses or of ports, as people publish them.
struct SetFile {
    Set set;
    std::vector<std::string> notices;
};

/// `bytes` may be in any form that decode_text() takes. Throws InputError, naming `file`.
SetFile parse_set_file(std::string bytes, const std::string& file);

}  // namespace sluice::config

#pragma once

#include <string>
#include <vector>

#include "sluice/config/dynamic_set.hpp"

namespace sluice::config {

/// A list of addresses or of ports, as people publish them.
struct SetFile {
    Set set;
    std::vector<std::string> notices;
};

/// `bytes` may be in any form that decode_text() takes. Throws InputError, naming `file`.
SetFile parse_set_file(std::string bytes, const std::string& file);

struct SetEntries {
    std::vector<SetEntry> entries;
    std::vector<std::string> notices;
};

/// The same for a dynamic set. Neighbouring entries are not merged, and each may be followed by `expires` and
/// a timeout, as `sluice set list` prints it.
SetEntries parse_set_entries(std::string bytes, const std::string& file);

}  // namespace sluice::config

#include <fmt/core.h>

#include "sluice/cli/commands.hpp"

namespace sluice::cli {

void declare_schema(Command& root) {
    // shell/schema.py writes this file.
    static constexpr char schema[] =
#include "schema.inc"
        ;
    root.subcommand("schema",
                    "Print a JSON Schema of the config, with which an editor completes and checks it",
                    "sluice schema > sluice.schema.json")
        .action([] { fmt::print("{}\n", schema); });
}

}  // namespace sluice::cli

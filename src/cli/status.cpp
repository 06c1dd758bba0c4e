#include <memory>

#include "sluice/cli/commands.hpp"
#include "sluice/cli/router_client.hpp"

namespace sluice::cli {

void declare_status(Command& root) {
    using Kind = control::Request::Kind;
    Command status = root.subcommand("status", "Print a running router's counters",
                                     "sluice status\nsluice status --socket sluice.sock --json");
    const auto router = std::make_shared<RouterClient>(status);
    const auto json = std::make_shared<bool>();
    status.flag("--json", *json, "Print JSON, with every rule");
    status.action([router, json] { router->print({*json ? Kind::status_json : Kind::status}); });
}

}  // namespace sluice::cli

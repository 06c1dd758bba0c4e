#include <memory>

#include "sluice/cli/commands.hpp"
#include "sluice/cli/router_client.hpp"

namespace sluice::cli {

void declare_neighbors(Command& root) {
    using Kind = control::Request::Kind;
    Command neighbors = root.subcommand("neighbors", "List a running router's neighbours, static and learnt",
                                        "sluice neighbors");
    const auto router = std::make_shared<RouterClient>(neighbors);
    const auto json = std::make_shared<bool>();
    neighbors.flag("--json", *json, "Print JSON");
    neighbors.action([router, json] { router->print({*json ? Kind::neighbors_json : Kind::neighbors}); });
}

}  // namespace sluice::cli

// The commands that send one request to a running router and print its reply.

#include "sluice/cli/router_client.hpp"

#include <memory>

#include "sluice/cli/commands.hpp"

namespace sluice::cli {

namespace {

using Kind = control::Request::Kind;

void declare_listing(Command command, Kind as_text, Kind as_json,
                     const std::string& json_help = "Print JSON") {
    const auto router = std::make_shared<RouterClient>(command);
    const auto json = std::make_shared<bool>();
    command.flag("--json", *json, json_help);
    command.action([=] { router->print({*json ? as_json : as_text}); });
}

}  // namespace

void declare_status(Command& root) {
    declare_listing(root.subcommand("status", "Print a running router's counters",
                                    "sluice status\nsluice status --socket sluice.sock --json"),
                    Kind::status, Kind::status_json, "Print JSON, with every rule");
}

void declare_neighbors(Command& root) {
    declare_listing(root.subcommand("neighbors", "List a running router's neighbours, static and learnt",
                                    "sluice neighbors"),
                    Kind::neighbors, Kind::neighbors_json);
}

void declare_connections(Command& root) {
    declare_listing(
        root.subcommand("connections", "List a running router's connections and their translations",
                        "sluice connections"),
        Kind::connections, Kind::connections_json);
}

void declare_reload(Command& root) {
    Command reload =
        root.subcommand("reload", "Have a running router reread its config, and print what changed",
                        "sed -i 's/policy: lru/policy: sp/' router.yaml && sluice reload");
    const auto router = std::make_shared<RouterClient>(reload);
    reload.action([router] { router->print({control::Request::Kind::reload}); });
}

}  // namespace sluice::cli

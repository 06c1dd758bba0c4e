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

void declare_routes(Command& root) {
    Command routes =
        root.subcommand("routes", "List a running router's routes, from its config and from Linux",
                        "sluice routes\nsluice routes 192.0.2.1 --json");
    const auto router = std::make_shared<RouterClient>(routes);
    const auto address = std::make_shared<std::optional<std::string>>();
    const auto json = std::make_shared<bool>();
    routes.option("ADDRESS", *address, "List only the routes of the longest prefix that has it")
        .shown_as("ADDRESS");
    routes.flag("--json", *json, "Print JSON");
    routes.action([=] {
        control::Request request{*json ? Kind::routes_json : Kind::routes};
        if (*address) request.arguments["address"] = **address;
        router->print(request);
    });
}

void declare_talkers(Command& root) {
    struct Options {
        std::uint64_t seconds = 2, count = 10;
        bool bytes = false, json = false;
    };
    Command talkers =
        root.subcommand("talkers", "Show a running router's busiest sources, destinations and flows",
                        "sluice talkers\nsluice talkers --seconds 10 --bytes --json");
    const auto router = std::make_shared<RouterClient>(talkers);
    const auto options = std::make_shared<Options>();
    talkers.option("--seconds", options->seconds, "How long to sample the traffic")
        .between(1, 60)
        .shown_as("N");
    talkers.option("--count", options->count, "Rows in each list").between(1, 10'000).shown_as("N");
    talkers.flag("--bytes", options->bytes, "Rank by bytes instead of packets");
    talkers.flag("--json", options->json, "Print JSON");
    talkers.action([=] {
        control::Request request{options->json ? Kind::talkers_json : Kind::talkers};
        request.arguments = {{"seconds", std::to_string(options->seconds)},
                             {"count", std::to_string(options->count)}};
        if (options->bytes) request.arguments.try_emplace("bytes");
        router->print(request);
    });
}

void declare_reload(Command& root) {
    Command reload =
        root.subcommand("reload", "Have a running router reread its config, and print what changed",
                        "sed -i 's/policy: lru/policy: sp/' router.yaml && sluice reload");
    const auto router = std::make_shared<RouterClient>(reload);
    const auto dry_run = std::make_shared<bool>();
    const auto within = std::make_shared<std::optional<std::string>>();
    const Option dry = reload.flag("--dry-run", *dry_run, "Only print what would change");
    reload.option("--confirm-within", *within, "Undo the reload unless `sluice confirm` comes in this time")
        .shown_as("DURATION")
        .excludes(dry);
    reload.action([=] {
        control::Request request{Kind::reload};
        if (*dry_run) request.arguments["dry_run"];
        if (*within) request.arguments["confirm_within"] = **within;
        router->print(request);
    });
}

void declare_confirm(Command& root) {
    Command confirm = root.subcommand("confirm", "Keep a reload that was made with --confirm-within",
                                      "sluice reload --confirm-within 2m\nsluice confirm");
    const auto router = std::make_shared<RouterClient>(confirm);
    confirm.action([router] { router->print({Kind::confirm}); });
}

}  // namespace sluice::cli

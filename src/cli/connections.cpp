#include <map>
#include <memory>

#include <spdlog/spdlog.h>

#include "sluice/cli/commands.hpp"
#include "sluice/cli/router_client.hpp"
#include "sluice/trace/output_file.hpp"

namespace sluice::cli {
namespace {

struct ConnectionsOptions {
    std::map<std::string, std::optional<std::string>> filters;
    bool json = false, deletes = false, events = false;
};

/// Runs until a signal ends the program, or the router stops.
[[noreturn]] void print_events(control::Client client) {
    client.next_reply();
    spdlog::info("following connections");
    for (trace::OutputFile output{"-"};; output.flush()) output.write(client.next_reply());
}

void run_connections(const ConnectionsOptions& options, const RouterClient& router) {
    using Kind = control::Request::Kind;
    control::Request request{options.json ? Kind::connections_json : Kind::connections};
    for (const auto& [name, value] : options.filters)
        if (value) request.arguments[name] = *value;
    if (options.deletes) request.arguments.try_emplace("delete");
    if (options.events) request.arguments.try_emplace("events");
    options.events ? print_events(router.send(request)) : router.print(request);
}

}  // namespace

void declare_connections(Command& root) {
    Command command = root.subcommand("connections", "List, end or follow a running router's connections",
                                      "sluice connections --src 198.18.0.0/24 --port 443\n"
                                      "sluice connections --dst 203.0.113.7 --delete\n"
                                      "sluice connections --events >> nat.log");
    const auto options = std::make_shared<ConnectionsOptions>();
    const auto router = std::make_shared<RouterClient>(command);
    const auto filter = [&](const std::string& name, const char* word, const char* help) {
        command.option("--" + name, options->filters[name], help).shown_as(word);
    };
    filter("src", "PREFIX", "Only those opened from here, before or after NAT");
    filter("dst", "PREFIX", "Only those opened to here, before or after NAT");
    filter("port", "PORT", "Only those with this port or range at either end, before or after NAT");
    filter("proto", "PROTO", "Only those of this protocol");
    const Option deletes = command.flag("--delete", options->deletes, "End the connections that match");
    command.flag("--events", options->events, "Print a line of JSON for each opening and ending")
        .excludes(deletes);
    command.flag("--json", options->json, "Print JSON");
    command.action([=] { run_connections(*options, *router); });
}

}  // namespace sluice::cli

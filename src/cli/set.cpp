#include <memory>

#include <fmt/core.h>
#include <spdlog/spdlog.h>

#include "sluice/cli/commands.hpp"
#include "sluice/cli/router_client.hpp"
#include "sluice/config/limits.hpp"
#include "sluice/config/set_file.hpp"
#include "sluice/config/values.hpp"
#include "sluice/control/set_commands.hpp"
#include "sluice/text/input_file.hpp"

namespace sluice::cli {
namespace {

struct SetOptions {
    std::string action, name;
    std::vector<std::string> entries;
    std::optional<std::string> timeout, file;
    bool json = false;
};

/// Reads all the entries before any is sent, so that a mistake in one changes nothing.
std::vector<config::SetEntry> entries_of(const SetOptions& options) {
    std::vector<config::SetEntry> entries;
    if (options.file) {
        const std::string path = *options.file == "-" ? "/dev/stdin" : *options.file;
        config::SetEntries file =
            config::parse_set_entries(text::read_input(path, config::limits::table_file_bytes).bytes, path);
        for (const std::string& notice : file.notices) spdlog::warn("{}", notice);
        entries = std::move(file.entries);
    }
    std::vector<packet::Prefix> prefixes;
    for (const std::string& entry : options.entries)
        config::append_prefixes(config::parse_address_range(entry), prefixes);
    for (const packet::Prefix& prefix : prefixes) entries.push_back({prefix});
    return entries;
}

control::Request set_request(const SetOptions& options) {
    using Action = control::SetRequest::Action;
    const Action action = control::parse_set_action(options.action);
    const bool has_entries = options.file || !options.entries.empty();
    if (options.name.empty() && action != Action::list)
        throw InputError(fmt::format("name the set, as in `sluice set {} banned`", options.action));
    if (has_entries != (action == Action::add || action == Action::del))
        throw InputError(fmt::format(
            fmt::runtime(has_entries ? "`set {}` takes no entries" : "`set {}` needs entries, or --file"),
            options.action));
    if (options.timeout && action != Action::add) throw InputError("--timeout goes with `set add`");
    control::Request request{.kind = control::Request::Kind::set,
                             .arguments = {{"action", options.action}, {"name", options.name}}};
    if (options.timeout) request.arguments["timeout"] = *options.timeout;
    if (options.json) request.arguments["json"];
    return request;
}

void run_set(const SetOptions& options, const RouterClient& router) {
    constexpr std::size_t bytes_in_request = 100'000;
    control::Request request = set_request(options);
    std::string& lines = request.arguments["entries"];
    for (const auto& [prefix, timeout] : entries_of(options)) {
        if (lines.size() > bytes_in_request) {
            router.print(request);
            lines.clear();
        }
        lines += to_string(prefix);
        if (timeout)
            lines += *timeout == config::no_timeout ? " expires never"
                                                    : fmt::format(" expires {}ms", timeout->count());
        lines += '\n';
    }
    router.print(request);
}

}  // namespace

void declare_set(Command& root) {
    const auto options = std::make_shared<SetOptions>();
    Command set = root.subcommand("set", "Change or list a dynamic set of a running router",
                                  "sluice set add banned 192.0.2.7 198.51.100.0/24 --timeout 1h\n"
                                  "sluice set del banned 192.0.2.7\n"
                                  "sluice set list banned > banned.txt\n"
                                  "sluice set add banned --file banned.txt\n"
                                  "sluice set flush banned");
    const auto router = std::make_shared<RouterClient>(set);
    set.option("ACTION", options->action, "add, del, list or flush").required();
    set.option("NAME", options->name, "The set. Without it, `list` shows how full each dynamic set is");
    set.option("ENTRY", options->entries, "Addresses, prefixes or ranges");
    set.option("--timeout", options->timeout,
               "How long the entries stay, or never (default: the set's timeout)")
        .shown_as("DURATION");
    set.option("--file", options->file,
               "Take entries from a set file or a saved `set list`; - is standard input")
        .shown_as("FILE");
    set.flag("--json", options->json, "Print JSON");
    set.action([options, router] { run_set(*options, *router); });
}

}  // namespace sluice::cli

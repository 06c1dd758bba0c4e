#include <fmt/ranges.h>
#include <spdlog/spdlog.h>

#include "sluice/cli/commands.hpp"
#include "sluice/cli/notices.hpp"
#include "sluice/config/limits.hpp"
#include "sluice/config/loader.hpp"
#include "sluice/replay/comparison.hpp"
#include "sluice/replay/entries.hpp"
#include "sluice/replay/replay_files.hpp"
#include "sluice/stats/report.hpp"
#include "sluice/text/names.hpp"
#include "sluice/trace/capture_reader.hpp"
#include "sluice/trace/progress.hpp"

namespace sluice::cli {
namespace {

constexpr std::string_view timing_caveat =
    "These times are not the forwarding speed: a replay also records each verdict and runs each shadow in "
    "full.";

struct ReplayArguments {
    std::string capture;
    std::optional<std::string> config;
    std::optional<std::string> in;
    std::string out;
    std::string verdicts;
    std::optional<std::uint64_t> workers;
    std::optional<std::string> policy;
    std::optional<std::string> against;
    bool fail_on_change = false;
    bool json = false;
};

config::Config replay_config(const std::optional<std::string>& path, const ReplayArguments& arguments) {
    config::Config config = path ? config::Loader{*path}.load() : replay::forward_everything();
    if (arguments.workers) config.lcores.workers.resize(*arguments.workers);
    if (arguments.policy) {
        if (arguments.policy->find(',') != std::string::npos)
            throw InputError(
                "--policy: a replay runs one policy. To compare several, list them under 'cache.compare' in "
                "the config, or run `sluice sim CAPTURE --policy lru,sp`");
        const std::vector<std::string_view> policies = cache::policy_names();
        config.cache.policy = policies[text::choose_name("--policy", *arguments.policy, policies)];
        try {
            cache::geometry(config.cache);
        } catch (const std::invalid_argument& error) {
            throw InputError(fmt::format("--policy {} does not fit the config's cache: {}",
                                         config.cache.policy, error.what()));
        }
    }
    return config;
}

/// The config that another is compared with, and its router.
struct Baseline {
    Baseline(const ReplayArguments& arguments, const config::Config& changed)
        : config(replay_config(arguments.against, arguments)),
          entries(config, arguments.in ? arguments.in : first_of(changed)),
          comparison(config, changed) {}

    /// The packets enter at the same interface, even if the two configs list them in another order.
    [[nodiscard]] std::optional<std::string> first_of(const config::Config& changed) const {
        const std::string& name = changed.interfaces.front().name;
        const bool has_it = std::ranges::count(config.interfaces, name, &config::Interface::name) != 0;
        return has_it ? std::optional{name} : std::nullopt;
    }

    config::Config config;
    replay::Entries entries;
    replay::Comparison comparison;
};

void replay(const ReplayArguments& arguments) {
    if (arguments.against && !arguments.config) throw InputError("--against needs -c, with the new config");
    if (arguments.fail_on_change && !arguments.against)
        throw InputError("--fail-on-change needs --against, with the old config");
    const config::Config config = replay_config(arguments.config, arguments);
    replay::Entries entries{config, arguments.in};
    std::optional<Baseline> old;
    if (arguments.against) old.emplace(arguments, config);
    std::vector<std::string> inputs{config.files.begin(), config.files.end()};
    if (old) inputs.insert(inputs.end(), old->config.files.begin(), old->config.files.end());
    inputs.push_back(arguments.capture);
    trace::refuse_overwriting(inputs, {arguments.out, arguments.verdicts});
    trace::CaptureReader capture{arguments.capture};
    log_notices(config);

    const eal::Eal eal;
    std::optional<replay::ReplayFiles> files;  // Opened last, so that a refused config empties no file.
    replay::Replay router{eal, config, entries.usual(), [&](const replay::ReplayedPacket& packet) {
                              files->write(packet);
                              if (old) old->comparison.add_result(replay::Comparison::new_side, packet);
                          }};
    std::optional<replay::Replay> old_router;
    if (old) {
        old_router.emplace(eal, old->config, old->entries.usual(), [&](const replay::ReplayedPacket& packet) {
            old->comparison.add_result(replay::Comparison::old_side, packet);
        });
    }
    files.emplace(config, arguments.out, arguments.verdicts);
    for (trace::Progress progress{"replaying", "packets"}; const auto frame = capture.next();) {
        if (old) {
            old->comparison.add_frame(*frame);
            old_router->feed(*frame, old->entries.choose(*frame, old_router->tables()));
        }
        router.feed(*frame, entries.choose(*frame, router.tables()));
        if (capture.frames_read() % 4096 == 0) progress.update(capture.frames_read(), capture.share_read());
    }
    if (old) old_router->finish();
    stats::Report report{.totals = router.finish()};
    report.mbufs_leaked = router.close();
    files->close();

    for (const std::string& warning : capture.warnings()) spdlog::warn("{}", warning);
    for (const std::string& notice : entries.notices()) spdlog::warn("{}", notice);
    std::FILE* const summary = arguments.out == "-" || arguments.verdicts == "-" ? stderr : stdout;
    if (!old && arguments.json) return fmt::print(summary, "{}\n", to_json(report));
    if (!old) return fmt::print(summary, "{}{}\n", to_text(report), timing_caveat);
    if (arguments.json) {
        old->comparison.write_json(summary);
    } else {
        fmt::print(summary, "{}", old->comparison.to_text());
    }
    if (arguments.fail_on_change && old->comparison.changed_flows() != 0)
        throw std::runtime_error("the two configs treat this capture differently");
}

}  // namespace

void declare_replay(Command& root) {
    const auto arguments = std::make_shared<ReplayArguments>();
    Command command = root.subcommand("replay", "Try a config on a capture, without root or any device",
                                      "sluice replay traffic.pcap -c router.yaml --verdicts verdicts.csv");
    command
        .option("CAPTURE", arguments->capture,
                "pcap, pcapng, ERF or TSH, plain or compressed; - is standard input")
        .required()
        .shown_as("FILE");
    command.option("-c,--config", arguments->config, "The config; without one, everything is forwarded")
        .shown_as("FILE");
    command
        .option("--in", arguments->in,
                "Where packets enter: an interface (default: the first); auto, by the route back to their "
                "source; or a map of the capture's interfaces, as in eth0=lan,eth1=wan")
        .shown_as("NAME");
    command
        .option("--against", arguments->against, "List the flows that this older config treats differently")
        .shown_as("FILE");
    command.flag("--fail-on-change", arguments->fail_on_change,
                 "With --against, exit with status 1 if there are any");
    command.option("--out", arguments->out, "Write the forwarded frames to this pcap file").shown_as("FILE");
    command.option("--verdicts", arguments->verdicts, "Write each packet's verdict to this CSV file")
        .shown_as("FILE");
    command.option("--workers", arguments->workers, "How many workers (default: as in the config)")
        .between(1, config::limits::workers)
        .shown_as("N");
    command
        .option("--policy", arguments->policy,
                fmt::format("The cache policy: {}", fmt::join(cache::policy_names(), ", ")))
        .shown_as("POLICY");
    command.flag("--json", arguments->json, "Print the summary as JSON");
    command.action([arguments] { replay(*arguments); });
}

}  // namespace sluice::cli

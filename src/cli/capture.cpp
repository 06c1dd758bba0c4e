#include <csignal>
#include <memory>

#include <fmt/format.h>
#include <fmt/ranges.h>
#include <spdlog/spdlog.h>

#include "sluice/cli/commands.hpp"
#include "sluice/cli/router_client.hpp"
#include "sluice/text/input_error.hpp"
#include "sluice/trace/output_file.hpp"

namespace sluice::cli {
namespace {

struct CaptureOptions {
    std::vector<std::string> filter;
    std::optional<std::string> in, rule, out;
    std::optional<std::uint64_t> count;
    bool drops = false;
};

control::Request request_for(const CaptureOptions& options) {
    control::Request request{control::Request::Kind::capture};
    request.arguments["filter"] = fmt::to_string(fmt::join(options.filter, " "));
    if (options.in) request.arguments["in"] = *options.in;
    if (options.rule) request.arguments["rule"] = *options.rule;
    if (options.count) request.arguments["count"] = std::to_string(*options.count);
    if (options.drops) request.arguments.try_emplace("drops");
    if (options.out) request.arguments.try_emplace("pcapng");
    return request;
}

/// The first SIGINT or SIGTERM has the router send the rest and its summary. A second ends the program.
void end_on_signal(const control::Client& client) {
    static int descriptor = -1;
    descriptor = client.descriptor();
    struct sigaction action{};
    action.sa_handler = [](int) { ::shutdown(descriptor, SHUT_WR); };
    action.sa_flags = static_cast<int>(SA_RESETHAND | SA_RESTART);
    for (const int signal : {SIGINT, SIGTERM}) ::sigaction(signal, &action, nullptr);
}

void run_capture(const CaptureOptions& options, const RouterClient& router) {
    if (options.out == "-" && ::isatty(STDOUT_FILENO) != 0)
        throw InputError(
            "--out - writes pcapng, which is not for a terminal; pipe it to `wireshark -k -i -`");
    control::Client client = router.send(request_for(options));
    std::string part = client.next_reply();
    trace::OutputFile output{options.out.value_or("-")};
    end_on_signal(client);
    spdlog::info("capturing");
    do {
        output.write(part);
        output.flush();
    } while (!(part = client.next_reply()).empty());
    output.close();
    spdlog::info("{}", client.next_reply());
}

}  // namespace

void declare_capture(Command& root) {
    Command command = root.subcommand(
        "capture", "Show the packets that a running router receives, with their verdicts",
        "sluice capture --drops --count 10\nsluice capture 'tcp port 443' --in lan --out web.pcapng");
    const auto options = std::make_shared<CaptureOptions>();
    const auto router = std::make_shared<RouterClient>(command);
    command.option("FILTER", options->filter, "As for tcpdump; a packet may match it before or after NAT")
        .shown_as("FILTER");
    command.option("--in", options->in, "Only packets that come in on this interface").shown_as("NAME");
    command.option("--rule", options->rule, "Only packets that this rule decides").shown_as("NAME");
    command.flag("--drops", options->drops, "Only packets that are dropped");
    command.option("--count", options->count, "Stop after so many").shown_as("N");
    command
        .option("-o,--out", options->out, "Write pcapng with each verdict as a comment; - is standard output")
        .shown_as("FILE");
    command.action([=] { run_capture(*options, *router); });
}

}  // namespace sluice::cli

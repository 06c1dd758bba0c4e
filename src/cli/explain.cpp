#include <memory>

#include <fmt/core.h>
#include <spdlog/spdlog.h>

#include "sluice/cli/commands.hpp"
#include "sluice/cli/packet_options.hpp"
#include "sluice/cli/router_client.hpp"
#include "sluice/config/loader.hpp"
#include "sluice/eal/eal.hpp"
#include "sluice/port/links.hpp"
#include "sluice/stats/explanation.hpp"

namespace sluice::cli {
namespace {

struct ExplainOptions {
    std::optional<std::string> config;
    PacketOptions packet;
    bool json = false;
};

void warn_if_mac_would_decide(const config::Config& config, const packet::FlowKey& key) {
    // RFC 4291 appendix A, in reverse.
    const auto dst = key.dst().bytes;
    const packet::MacAddress mac{
        {static_cast<std::uint8_t>(dst[8] ^ 2), dst[9], dst[10], dst[13], dst[14], dst[15]}};
    if (packet::link_local_of(mac) != key.dst()) return;
    spdlog::warn(
        "this packet is local if {} has the MAC {}, which only its device knows: set its 'mac' to be sure",
        quote(config.interface(key.in).name), to_string(mac));
}

void explain_packet(const std::string& path, const ExplainOptions& options) {
    const config::Config config = config::Loader(path).load();
    const classify::Question question = classify::read_question(config, options.packet.text());
    for (const std::string& notice : question.notices) spdlog::warn("{}", notice);
    if (config.kernel)
        spdlog::warn("this leaves out what Linux has learnt: without -c, the running router answers");
    const auto macs = port::macs_without_opening(config);
    const eal::Eal eal;
    const auto tables = classify::Tables::build(config, eal.table_heap())->with_macs(macs);
    const stats::Answer answer(config, *tables, question);
    packet::FlowKey key = question.key;
    key.in = answer.in();
    if (macs[static_cast<std::size_t>(key.in)].empty()) warn_if_mac_would_decide(config, key);
    fmt::print("{}", options.json ? answer.to_json() : answer.to_text());
}

}  // namespace

void declare_explain(Command& root) {
    const auto options = std::make_shared<ExplainOptions>();
    Command explain = root.subcommand(
        "explain", "Show the rule, route, next hop and marking that a packet would get",
        "sluice explain -c router.yaml --src 198.18.0.5 --dst 192.0.2.1 --proto tcp --dport 80\n"
        "sluice explain -c router.yaml --src 198.18.0.5 --dst 192.0.2.1 --proto udp --dport 53 "
        "--payload '\\x07example\\x03com\\x00'");
    const auto router = std::make_shared<RouterClient>(explain);
    explain
        .option("-c,--config", options->config,
                "The config; none of its devices is opened. Without it, the running router answers")
        .shown_as("FILE")
        .excludes(router->option());
    options->packet.declare(explain);
    explain.flag("--json", options->json, "Print JSON");
    explain.action([options, router] {
        if (options->config) return explain_packet(*options->config, *options);
        using Kind = control::Request::Kind;
        router->print({.kind = options->json ? Kind::explain_json : Kind::explain,
                       .arguments = options->packet.text()});
    });
}

}  // namespace sluice::cli

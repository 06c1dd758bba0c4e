#include <memory>

#include <fmt/core.h>
#include <nlohmann/json.hpp>
#include <spdlog/spdlog.h>

#include "sluice/classify/explanation.hpp"
#include "sluice/cli/commands.hpp"
#include "sluice/cli/packet_options.hpp"
#include "sluice/config/loader.hpp"
#include "sluice/eal/eal.hpp"
#include "sluice/port/links.hpp"

namespace sluice::cli {
namespace {

struct ExplainOptions {
    std::string config;
    PacketOptions packet;
    bool json = false;
};

/// An explanation, with its numbers looked up.
class Answer {
public:
    Answer(const config::Config& config, const classify::Tables& tables, const classify::Question& question)
        : config_(config),
          facts_(classify::explain(config, tables, question)),
          fate_(facts_.verdict.fate),
          over_limits_(question.over_limits) {
        const packet::FlowKey& routed = facts_.routed;
        if (routed.dport() != question.key.dport()) {
            dnat_ = to_string(config::Endpoint{routed.dst(), routed.dport()});
        } else if (routed.dst() != question.key.dst()) {
            dnat_ = to_string(routed.dst());
        }
        if (facts_.nat.source != routed.src()) snat_ = to_string(facts_.nat.source);
        if (facts_.verdict.rule != classify::RuleId::none) rule_ = &tables.rule(facts_.verdict.rule);
        if (fate_ != packet::Fate::forward) return;
        const route::NextHop& hop = tables.next_hops()[static_cast<std::size_t>(facts_.verdict.hop)];
        hop_ = {hop.interface, hop.gateway.value_or(facts_.routed.dst())};
        paths_ = std::max<std::size_t>(1, facts_.route ? facts_.route->target.via.size() : rule_->via.size());
    }

    void print_text() const {
        const auto line = [](std::string_view label, const std::string& text) {
            fmt::print("{:<10}{}\n", label, printable(text));
        };
        line("action", is_drop(fate_) ? fmt::format("drop ({})", name(fate_)) : std::string(action()));
        if (facts_.nat.dnat) line("dnat", nat_text(dnat_, facts_.nat.dnat));
        for (const config::Rule* step : facts_.way) {
            const std::string what = step->jump.empty() ? "by " : "to " + step->jump + ", by ";
            line(info(step->action).name, what + step->name + at(step->where));
        }
        for (const config::Rule* limited : facts_.limits)
            line("limit", (over_limits_ ? "taken to exceed that of " : "taken to be within that of ") +
                              limited->name + at(limited->where));
        line("rule", rule_ ? rule_->name + (rule_->chain.empty() ? "" : ", in chain " + rule_->chain) +
                                 at(rule_->where)
                     : facts_.way.empty() ? "none matches"
                                          : "none decides");
        if (facts_.awaited)
            line("payload", "another could match " + facts_.awaited->name + at(facts_.awaited->where));
        if (const auto& route = facts_.route) {
            const std::string owner = route->subnet_of ? ", the subnet of " + name_of(*route->subnet_of) : "";
            line("route", to_string(route->prefix) + owner + at(route->where));
        } else if (hop_) {
            line("route", "the rule's via" + at(rule_->where));
        }
        if (!hop_) return;
        const std::string share = paths_ > 1 ? fmt::format(", one of {} equal-cost paths", paths_) : "";
        line("next hop", to_string(hop_->address) + " on " + name_of(hop_->interface) + share +
                             at(facts_.route ? facts_.route->where : rule_->where));
        line("marking",
             marks() ? fmt::format("DSCP {}{}", facts_.verdict.dscp, at(marker().where)) : "unchanged");
        if (facts_.nat.snat || snat_) line("snat", nat_text(snat_, facts_.nat.snat));
    }

    void print_json() const {
        using Json = nlohmann::ordered_json;
        const Json null;
        Json way = Json::array();
        for (const config::Rule* step : facts_.way) {
            way.push_back({{"rule", step->name},
                           {"rule_at", place(step->where)},
                           {"action", info(step->action).name},
                           {"chain", step->chain.empty() ? null : Json(step->chain)},
                           {"jump", step->jump.empty() ? null : Json(step->jump)}});
        }
        const Json report{{"action", action()},
                          {"rule", rule_ ? Json(rule_->name) : null},
                          {"out", hop_ ? Json(name_of(hop_->interface)) : null},
                          {"reason", is_drop(fate_) ? Json(name(fate_)) : null},
                          {"rule_at", rule_ ? Json(place(rule_->where)) : null},
                          {"route", facts_.route ? Json(to_string(facts_.route->prefix)) : null},
                          {"route_at", facts_.route ? Json(place(facts_.route->where)) : null},
                          {"next_hop", hop_ ? Json(to_string(hop_->address)) : null},
                          {"paths", paths_},
                          {"dscp", marks() ? Json(facts_.verdict.dscp) : null},
                          {"awaited_rule", facts_.awaited ? Json(facts_.awaited->name) : null},
                          {"chain", rule_ && !rule_->chain.empty() ? Json(rule_->chain) : null},
                          {"way", way},
                          {"dnat", dnat_ ? Json(*dnat_) : null},
                          {"snat", snat_ ? Json(*snat_) : null}};
        fmt::print("{}\n", report.dump(2, ' ', false, Json::error_handler_t::replace));
    }

private:
    static std::string place(const Location& where) { return to_string(Location{where.file, where.line}); }
    static std::string at(const Location& where) { return " (" + place(where) + ")"; }

    static std::string nat_text(const std::optional<std::string>& to, const config::Rule* entry) {
        return (to ? "to " + *to : "none") +
               (entry ? ", by " + entry->name + at(entry->where) : ", for the hairpin");
    }

    [[nodiscard]] std::string_view action() const { return is_drop(fate_) ? "drop" : name(fate_); }
    [[nodiscard]] bool marks() const { return facts_.verdict.dscp != classify::Verdict::keep_dscp; }
    /// The rule whose mark holds, where marks().
    [[nodiscard]] const config::Rule& marker() const {
        if (rule_ && rule_->dscp) return *rule_;
        return **std::find_if(facts_.way.rbegin(), facts_.way.rend(),
                              [](const config::Rule* step) { return step->dscp; });
    }
    [[nodiscard]] const std::string& name_of(packet::InterfaceId id) const {
        return config_.interfaces[static_cast<std::size_t>(id)].name;
    }

    const config::Config& config_;
    classify::Explanation facts_;
    packet::Fate fate_;
    bool over_limits_;
    const config::Rule* rule_ = nullptr;
    std::optional<config::OnLink> hop_;
    std::optional<std::string> dnat_, snat_;
    std::size_t paths_ = 0;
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

void explain_packet(ExplainOptions& options) {
    const config::Config config = config::Loader(options.config).load();
    const classify::Question question = options.packet.read(config);
    const packet::FlowKey& key = question.key;
    const auto macs = port::macs_without_opening(config);
    if (macs[static_cast<std::size_t>(key.in)].empty()) warn_if_mac_would_decide(config, key);
    const eal::Eal eal;
    const auto tables = classify::Tables::build(config, eal.table_heap())->with_macs(macs);
    const Answer answer(config, *tables, question);
    options.json ? answer.print_json() : answer.print_text();
}

}  // namespace

void declare_explain(Command& root) {
    const auto options = std::make_shared<ExplainOptions>();
    Command explain = root.subcommand(
        "explain", "Show the rule, route, next hop and marking that a packet would get",
        "sluice explain -c router.yaml --src 198.18.0.5 --dst 192.0.2.1 --proto tcp --dport 80\n"
        "sluice explain -c router.yaml --src 198.18.0.5 --dst 192.0.2.1 --proto udp --dport 53 "
        "--payload '\\x07example\\x03com\\x00'");
    explain.option("-c,--config", options->config, "The config; none of its devices is opened")
        .shown_as("FILE")
        .required();
    options->packet.declare(explain);
    explain.flag("--json", options->json, "Print JSON");
    explain.action([options] { explain_packet(*options); });
}

}  // namespace sluice::cli

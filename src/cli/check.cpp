#include <algorithm>
#include <memory>

#include <fmt/core.h>
#include <spdlog/spdlog.h>

#include "sluice/classify/inspector.hpp"
#include "sluice/classify/open_ports.hpp"
#include "sluice/cli/commands.hpp"
#include "sluice/config/loader.hpp"
#include "sluice/eal/eal.hpp"
#include "sluice/rules/hidden_rules.hpp"
#include "sluice/rules/lost_fragments.hpp"

namespace sluice::cli {
namespace {

constexpr std::size_t hidden_rules_shown = 20;

struct CheckOptions {
    std::string config;
    bool all = false;
};

std::string counted(std::size_t count, std::string_view noun) {
    return fmt::format("{} {}{}", count, noun, count == 1 ? "" : "s");
}

void warn_of_hidden_rules(const std::vector<config::Rule>& rules, bool all) {
    std::vector<rules::HiddenRule> hidden = rules::find_hidden_rules(rules);
    // A generated file can hold hundreds, and must not crowd out the ones that were written by hand.
    std::stable_partition(hidden.begin(), hidden.end(),
                          [](const auto& each) { return !each.rule->from_rule_file; });
    const std::size_t shown = all ? hidden.size() : std::min(hidden.size(), hidden_rules_shown);
    for (const auto& [rule, by] : std::span(hidden).first(shown)) {
        const std::string remark =
            fmt::format("rule {} never matches: it is hidden by rule {} at {}; move it up or remove it",
                        quote(rule->name), quote(by->name), printable(to_string(by->where)));
        spdlog::warn("{}", remark_at(rule->where, remark));
    }
    if (shown < hidden.size())
        spdlog::warn("and {}; --all lists them", counted(hidden.size() - shown, "more hidden rule"));
}

void warn_of_lost_fragments(const config::Config& config) {
    const config::Rule* rule = rules::find_rule_that_loses_fragments(config);
    if (rule == nullptr) return;
    const std::string remark = fmt::format(
        "rule {} forwards by port, but fragments after the first have no ports, so the default action stops "
        "them: "
        "add a rule with 'fragment: true' that says what becomes of them",
        quote(rule->name));
    spdlog::warn("{}", remark_at(rule->where, remark));
}

void print_contents(const config::Config& config) {
    std::size_t routes = 0;
    for (const auto& list : config.routes) routes += list->routes.size();
    const std::size_t patterns =
        std::count_if(config.rules->begin(), config.rules->end(),
                      [](const config::Rule& rule) { return rule.payload.has_value(); });
    fmt::print("{} is valid: {}, {}, {}, {}\n", printable(config.path.string()),
               counted(config.interfaces.size(), "interface"), counted(routes, "route"),
               counted(config.rules->size(), "rule"), counted(patterns, "payload pattern"));
}

void check_config(const CheckOptions& options) {
    const config::Config config = config::Loader(options.config).load();
    for (const std::string& notice : config.notices) spdlog::warn("{}", notice);
    const eal::Eal eal;
    const auto tables = classify::Tables::build(config, eal.table_heap());
    const classify::Inspector inspector(*tables, config.inspect);
    warn_of_hidden_rules(*config.rules, options.all);
    warn_of_lost_fragments(config);
    if (const auto warning = classify::open_ports_warning(config, *tables)) spdlog::warn("{}", *warning);
    print_contents(config);
}

}  // namespace

void declare_check(Command& root) {
    const auto options = std::make_shared<CheckOptions>();
    Command check = root.subcommand("check", "Validate a config and compile its rules, routes and patterns",
                                    "sluice check -c router.yaml");
    check.option("-c,--config", options->config, "The config; none of its devices is opened")
        .shown_as("FILE")
        .required();
    check.flag("--all", options->all,
               fmt::format("Warn of every hidden rule, not just {}", hidden_rules_shown));
    check.action([options] { check_config(*options); });
}

}  // namespace sluice::cli

#include "sluice/control/config_diff.hpp"

#include <algorithm>
#include <array>
#include <unordered_map>

#include <fmt/format.h>
#include <fmt/ranges.h>

#include "sluice/config/values.hpp"
#include "sluice/control/http.hpp"
#include "sluice/route/fib.hpp"
#include "sluice/text/numbers.hpp"
#include "sluice/text/printable.hpp"

namespace sluice::control {
namespace {

using config::Config;
using Lines = std::vector<std::string>;
/// Keys with their values, written much as in the file.
using Settings = std::vector<std::pair<std::string, std::string>>;

template <class Items, class Show>
std::string listed(const Items& items, Show show) {
    Lines shown;
    for (const auto& item : items) shown.push_back(fmt::to_string(show(item)));
    return fmt::format("[{}]", fmt::join(shown, ", "));
}

template <class Value, class Show>
std::string if_set(const std::optional<Value>& value, Show show) {
    return value ? fmt::to_string(show(*value)) : "unset";
}

template <class Enum>
std::string word_for(Enum value, std::initializer_list<const char*> words) {
    return std::data(words)[fmt::underlying(value)];
}

constexpr auto as_text = [](const auto& value) { return to_string(value); };
constexpr auto as_number = [](auto value) { return fmt::underlying(value); };
constexpr auto as_path = [](const std::filesystem::path& path) { return path.native(); };

Settings live_settings(const Config& config) {
    const cache::Spec& cache = config.cache;
    Settings settings{
        {"default_action", std::string{info(config.default_action).name}},
        {"cache.policy", cache.policy},
        {"cache.size",
         cache.entries ? fmt::format("{} entries", *cache.entries) : fmt::format("{} bytes", cache.bytes)},
        {"cache.ways", if_set(cache.ways, std::identity{})},
        {"cache.verify", fmt::to_string(cache.verify)},
        {"cache.hash", std::string{config::hash_name(config.hash)}},
        {"cache.compare", listed(cache.compare, std::identity{})},
        {"inspect.depth", fmt::to_string(config.inspect.depth)},
        {"inspect.flows", fmt::to_string(config.inspect.flows)},
        {"inspect.timeout", fmt::format("{}ms", config.inspect.timeout.count())},
        {"inspect.on_full", word_for(config.inspect.on_full, {"pass", "drop"})},
        {"stats.interval", fmt::format("{}ms", config.stats.interval.count())},
        {"stats.file", if_set(config.stats.file, as_path)},
        {"kernel.compare_metrics", fmt::to_string(config.compares_metrics())},
        {"stats.max_rules", fmt::to_string(config.stats.max_rules)},
    };
    for (const config::Interface& interface : config.interfaces) {
        settings.emplace_back(fmt::format("interfaces.{}.addresses", interface.name),
                              listed(interface.addresses, as_text));
        settings.emplace_back(fmt::format("interfaces.{}.tcp_mss", interface.name),
                              if_set(interface.tcp_mss, [](config::TcpMss mss) {
                                  return mss == config::TcpMss::fit_mtu ? "auto"
                                                                        : fmt::to_string(as_number(mss));
                              }));
    }
    return settings;
}

Settings fixed_settings(const Config& config) {
    const auto cpus = [](const std::vector<config::Cpu>& list) { return listed(list, as_number); };
    Settings settings{
        {"lcores.workers", cpus(config.lcores.workers)},
        {"lcores.slow_path", if_set(config.lcores.slow_path, cpus)},
        {"lcores.idle", word_for(config.lcores.idle, {"sleep", "poll"})},
        {"lcores.spread", word_for(config.lcores.spread, {"auto", "always", "never"})},
        {"lcores.miss_queue", fmt::to_string(config.lcores.miss_queue)},
        {"stats.listen", if_set(config.stats.listen, [](const auto& at) { return to_string(at); })},
        {"control.socket", if_set(config.control_socket, as_path)},
        {"kernel.netns",
         if_set(config.kernel, [](const config::Kernel& kernel) { return as_path(kernel.netns); })},
        {"interfaces", listed(config.interfaces, [](const auto& interface) { return interface.name; })},
    };
    for (const config::Interface& interface : config.interfaces) {
        const auto add = [&](const char* key, const std::string& value) {
            settings.emplace_back(fmt::format("interfaces.{}.{}", interface.name, key), value);
        };
        add("device",
            if_set(interface.device, [](const config::Device& device) { return to_string(device); }));
        add("parent",
            if_set(interface.parent, [&](auto id) { return config.interfaces[as_number(id)].name; }));
        add("vlan", if_set(interface.vlan, as_number));
        add("mac", if_set(interface.mac, as_text));
        add("mtu", fmt::to_string(interface.mtu));
        add("gso", fmt::to_string(interface.gso));
        add("promiscuous", fmt::to_string(interface.promiscuous));
    }
    return settings;
}

/// Leaves out keys that only one side has: those of an interface that came or went.
Lines differences(const Settings& old, const Settings& next) {
    const std::unordered_map<std::string, std::string> before{old.begin(), old.end()};
    Lines lines;
    for (const auto& [key, value] : next) {
        const auto found = before.find(key);
        if (found == before.end() || found->second == value) continue;
        lines.push_back(printable(fmt::format("{}: {} -> {}", key, found->second, value)));
    }
    return lines;
}

void note_rules(const char* what, const std::vector<const config::Rule*>& rules, Lines& lines) {
    constexpr std::size_t most_named = 5;
    if (rules.empty()) return;
    Lines names;
    for (const config::Rule* rule : std::span{rules}.first(std::min(rules.size(), most_named))) {
        names.push_back(quote(rule->name));
    }
    if (rules.size() > most_named) names.emplace_back("...");
    lines.push_back(fmt::format("rules: {} {} ({})", grouped(rules.size()), what, fmt::join(names, ", ")));
}

/// Compares all but where the two stand, so that a new member of Rule counts without a change here.
bool acts_alike(const config::Rule& a, const config::Rule& b) {
    if (a == b) return true;
    config::Rule moved = a;
    moved.where = b.where;
    moved.from_rule_file = b.from_rule_file;
    return moved == b;
}

bool translates_alike(const config::NatList& a, const config::NatList& b) {
    return a.translations == b.translations && std::ranges::equal(a.rules, b.rules, acts_alike);
}

void compare_rules(const std::vector<config::Rule>& old, const std::vector<config::Rule>& next,
                   Lines& lines) {
    if (&old == &next) return;
    std::unordered_map<std::string_view, const config::Rule*> unclaimed;
    for (const config::Rule& rule : old) unclaimed.emplace(rule.name, &rule);
    std::vector<const config::Rule*> added, changed, removed, kept;
    for (const config::Rule& rule : next) {
        const auto same_name = unclaimed.extract(rule.name);
        if (!same_name) {
            added.push_back(&rule);
            continue;
        }
        kept.push_back(same_name.mapped());
        if (!acts_alike(*kept.back(), rule)) changed.push_back(&rule);
    }
    for (const config::Rule& rule : old) {
        if (unclaimed.contains(rule.name)) removed.push_back(&rule);
    }
    note_rules("added", added, lines);
    note_rules("changed", changed, lines);
    note_rules("removed", removed, lines);
    if (!std::ranges::is_sorted(kept)) lines.emplace_back("rules: reordered");
}

std::size_t route_count(const Config& config) {
    std::size_t count = 0;
    for (const auto& list : config.routes) count += list->routes.size();
    return count;
}

std::string changed_list(const char* key, std::size_t before, std::size_t now) {
    return fmt::format("{}: changed ({} before, {} now)", key, grouped(before), grouped(now));
}

void compare_sets(const Config& old, const Config& next, Lines& lines) {
    for (const auto& [name, set] : next.sets) {
        const std::string key = "sets." + printable(name);
        const auto before = old.sets.find(name);
        if (before == old.sets.end()) {
            lines.push_back(key + ": added");
        } else if (before->second != set && *before->second != *set) {
            lines.push_back(changed_list(key.c_str(), before->second->size(), set->size()));
        }
    }
    for (const auto& [name, set] : old.sets) {
        if (!next.sets.contains(name)) lines.push_back("sets." + printable(name) + ": removed");
    }
}

}  // namespace

ConfigDiff ConfigDiff::between(const Config& old, const Config& next) {
    ConfigDiff change{.live = differences(live_settings(old), live_settings(next)),
                      .needs_restart = differences(fixed_settings(old), fixed_settings(next))};
    compare_sets(old, next, change.live);
    compare_rules(*old.rules, *next.rules, change.live);
    if (!route::same_routes(old.routes, next.routes)) {
        change.live.push_back(changed_list("routes", route_count(old), route_count(next)));
    }
    if (!translates_alike(old.snat, next.snat) || !translates_alike(old.dnat, next.dnat)) {
        const auto count = [](const Config& config) {
            return config.snat.rules.size() + config.dnat.rules.size();
        };
        change.live.push_back(changed_list("nat", count(old), count(next)));
    }
    if (old.conntrack.max != next.conntrack.max) {
        (old.conntrack.enabled && next.conntrack.enabled ? change.needs_restart : change.live)
            .push_back(fmt::format("conntrack.max: {} -> {}", old.conntrack.max, next.conntrack.max));
    }
    if (old.neighbors != next.neighbors) {
        change.live.push_back(changed_list("neighbors", old.neighbors.size(), next.neighbors.size()));
    }
    return change;
}

}  // namespace sluice::control

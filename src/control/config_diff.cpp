#include "sluice/control/config_diff.hpp"

#include <algorithm>
#include <array>
#include <map>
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

std::string key_of(const config::Interface& interface, const char* key) {
    return fmt::format("interfaces.{}.{}", interface.name, key);
}

std::string sflow_text(const config::Sflow& sflow) {
    return fmt::format("{{collector: {}, rate: {}, interval: {}ms{}{}}}", to_string(sflow.collector),
                       sflow.rate, sflow.interval.count(),
                       sflow.agent ? ", agent: " + to_string(*sflow.agent) : "",
                       sflow.netns ? ", netns: " + sflow.netns->native() : "");
}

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
        {"kernel.connections", fmt::to_string(!config.kernel || config.kernel->connections)},
        {"kernel.compare_metrics", fmt::to_string(config.compares_metrics())},
        {"stats.max_rules", fmt::to_string(config.stats.max_rules)},
        {"conntrack.counters", fmt::to_string(config.conntrack.counters)},
        {"sflow", if_set(config.sflow, sflow_text)},
    };
    for (const config::Interface& interface : config.interfaces) {
        if (interface.is_removed) continue;
        const auto add = [&](const char* key, const std::string& value) {
            settings.emplace_back(key_of(interface, key), value);
        };
        add("addresses", listed(interface.addresses, as_text));
        add("tcp_mss", if_set(interface.tcp_mss, [](config::TcpMss mss) {
                return mss == config::TcpMss::fit_mtu ? "auto" : fmt::to_string(as_number(mss));
            }));
        add("mac", if_set(interface.mac, as_text));
        add("mtu", fmt::to_string(interface.mtu));
        if (!interface.parent) continue;
        add("parent", config.interface(*interface.parent).name);
        add("vlan", if_set(interface.vlan, as_number));
        add("gso", fmt::to_string(interface.gso));
        add("promiscuous", fmt::to_string(interface.promiscuous));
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
    };
    Lines ports;
    for (const config::Interface& interface : config.interfaces)
        if (interface.device) ports.push_back(interface.name);
    settings.emplace_back("interfaces", listed(ports, std::identity{}));
    for (const config::Interface& interface : config.interfaces) {
        if (!interface.device) continue;
        settings.emplace_back(key_of(interface, "device"), to_string(*interface.device));
        settings.emplace_back(key_of(interface, "gso"), fmt::to_string(interface.gso));
        settings.emplace_back(key_of(interface, "promiscuous"), fmt::to_string(interface.promiscuous));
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

void note_vlans_only_in(const Config& one, const Config& other, const char* what, Lines& lines) {
    for (const config::Interface& vlan : one.interfaces) {
        const auto twin = std::ranges::find(other.interfaces, vlan.name, &config::Interface::name);
        if (vlan.parent && (twin == other.interfaces.end() || twin->is_removed))
            lines.push_back(fmt::format("interfaces: VLAN {} {}", quote(vlan.name), what));
    }
}

/// Adds a line such as "rules: 2 added ('a', 'b')". `name_of` writes the name of one.
void note_entries(const char* key, const char* what, const std::vector<const config::Rule*>& entries,
                  auto name_of, Lines& lines) {
    constexpr std::size_t most_named = 5;
    if (entries.empty()) return;
    Lines names;
    for (const config::Rule* entry : std::span{entries}.first(std::min(entries.size(), most_named)))
        names.push_back(name_of(*entry));
    if (entries.size() > most_named) names.emplace_back("...");
    lines.push_back(
        fmt::format("{}: {} {} ({})", key, grouped(entries.size()), what, fmt::join(names, ", ")));
}

/// Compares two rules in all but their place in the file. A new member of Rule needs no change here.
bool acts_alike(const config::Rule& a, const config::Rule& b) {
    if (a == b) return true;
    config::Rule moved = a;
    moved.where = b.where;
    moved.from_rule_file = b.from_rule_file;
    return moved == b;
}

/// What became of the entries of a list of rules or of `nat` entries.
class ListChanges {
public:
    /// Pairs the entries by name, and those of one name in their order. `alike` takes a position in each
    /// list.
    void compare(std::span<const config::Rule> old, std::span<const config::Rule> next, auto alike) {
        // `nat` entries can share a name, so the ones that stay at either end are paired first.
        std::size_t first = 0, old_end = old.size(), next_end = next.size();
        while (first < std::min(old_end, next_end) && alike(first, first)) ++first;
        while (first < std::min(old_end, next_end) && alike(old_end - 1, next_end - 1)) --old_end, --next_end;
        std::multimap<std::string_view, std::size_t> unclaimed;
        for (std::size_t i = first; i < old_end; ++i) unclaimed.emplace(old[i].name, i);
        std::vector<std::size_t> kept;
        for (std::size_t i = first; i < next_end; ++i) {
            const auto same_name = unclaimed.lower_bound(next[i].name);
            if (same_name == unclaimed.end() || same_name->first != next[i].name) {
                added_.push_back(&next[i]);
                continue;
            }
            kept.push_back(unclaimed.extract(same_name).mapped());
            if (!alike(kept.back(), i)) changed_.push_back(&next[i]);
        }
        is_reordered_ |= !std::ranges::is_sorted(kept);
        std::ranges::sort(kept);
        for (std::size_t i = first; i < old_end; ++i)
            if (!std::ranges::binary_search(kept, i)) removed_.push_back(&old[i]);
    }

    void note(const char* key, auto name_of, Lines& lines) const {
        note_entries(key, "added", added_, name_of, lines);
        note_entries(key, "changed", changed_, name_of, lines);
        note_entries(key, "removed", removed_, name_of, lines);
        if (is_reordered_) lines.push_back(fmt::format("{}: reordered", key));
    }

private:
    std::vector<const config::Rule*> added_, changed_, removed_;
    bool is_reordered_ = false;
};

void compare_rules(const std::vector<config::Rule>& old, const std::vector<config::Rule>& next,
                   Lines& lines) {
    if (&old == &next) return;
    ListChanges changes;
    changes.compare(old, next, [&](std::size_t i, std::size_t j) { return acts_alike(old[i], next[j]); });
    changes.note("rules", [](const config::Rule& rule) { return quote(rule.name); }, lines);
}

void compare_nat(const Config& old, const Config& next, Lines& lines) {
    ListChanges changes;
    for (const auto list : {&Config::snat, &Config::dnat}) {
        const config::NatList &before = old.*list, &now = next.*list;
        changes.compare(before.rules, now.rules, [&](std::size_t i, std::size_t j) {
            return before.translations[i] == now.translations[j] && acts_alike(before.rules[i], now.rules[j]);
        });
    }
    changes.note(
        "nat",
        [](const config::Rule& entry) {
            return fmt::format("{} at line {}", quote(entry.name), entry.where.line);
        },
        lines);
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

void compare_dynamic_sets(const Config& old, const Config& next, Lines& lines) {
    for (const auto& [name, set] : next.dynamic_sets) {
        const std::string key = "sets." + printable(name);
        const auto before = old.dynamic_sets.find(name);
        if (before == old.dynamic_sets.end()) {
            lines.push_back(key + ": added");
            continue;
        }
        if (before->second.max != set.max)
            lines.push_back(fmt::format("{}.max: {} -> {}", key, before->second.max, set.max));
        if (before->second.timeout != set.timeout)
            lines.push_back(key + ".timeout: changed, for later entries");
        if (set.initial && before->second.initial != set.initial)
            lines.push_back(key +
                            ": keeps its entries; to load its changed file, use `sluice set add --file`");
    }
    for (const auto& [name, set] : old.dynamic_sets) {
        if (!next.dynamic_sets.contains(name))
            lines.push_back("sets." + printable(name) + ": removed, with its entries");
    }
}

}  // namespace

ConfigDiff ConfigDiff::between(const Config& old, const Config& next) {
    ConfigDiff change{.live = differences(live_settings(old), live_settings(next)),
                      .needs_restart = differences(fixed_settings(old), fixed_settings(next))};
    note_vlans_only_in(next, old, "added", change.live);
    note_vlans_only_in(old, next, "removed", change.live);
    compare_sets(old, next, change.live);
    compare_dynamic_sets(old, next, change.live);
    compare_rules(*old.rules, *next.rules, change.live);
    if (!route::same_routes(old.routes, next.routes)) {
        change.live.push_back(changed_list("routes", route_count(old), route_count(next)));
    }
    compare_nat(old, next, change.live);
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

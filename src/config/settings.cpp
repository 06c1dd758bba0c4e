#include <algorithm>
#include <climits>

#include <fmt/format.h>
#include <net/if.h>

#include "sections.hpp"
#include "sluice/cache/design.hpp"
#include "sluice/config/limits.hpp"
#include "sluice/config/values.hpp"
#include "sluice/text/names.hpp"

namespace sluice::config {
namespace {

std::string read_policy(const YamlNode& value) {
    if (value.kind == YamlNode::Kind::list || value.scalar.find(',') != std::string::npos)
        value.fail(
            "the cache has one policy: list others to measure beside it under 'compare', as in 'compare: "
            "[lru, sp]'");
    return value.as(parse_policy);
}

std::size_t read_size(const YamlNode& value, std::size_t most) {
    const std::uint64_t bytes = value.as(parse_size);
    if (bytes == 0) value.fail("a size must be above zero");
    if (bytes > most)
        value.fail(fmt::format("{} is more than the limit of {} MiB", quote(value.text()), most >> 20));
    return bytes;
}

std::chrono::milliseconds read_period(const YamlNode& value) {
    const auto period = value.as(parse_duration);
    if (period.count() == 0 || period > std::chrono::hours(24))
        value.fail(quote(value.text()) + " is not from 1ms to 24h");
    return period;
}

std::vector<std::string> read_shadow_policies(const YamlNode& list) {
    std::vector<std::string> policies;
    for (const YamlNode* item : list.items()) {
        std::string policy = item->as(parse_policy);
        if (std::ranges::find(policies, policy) == policies.end()) policies.push_back(std::move(policy));
    }
    return policies;
}

/// CPU numbers, and ranges of them such as `2-5`.
std::vector<Cpu> read_cpus(const std::vector<const YamlNode*>& items) {
    std::vector<Cpu> cpus;
    for (const YamlNode* item : items) {
        const auto [first, last] = item->as([](std::string_view text) {
            const auto dash = text.find('-', 1);
            const auto low = parse_number(text.substr(0, dash), "a CPU", 0, limits::cpus - 1);
            if (dash == std::string_view::npos) return std::pair(low, low);
            return std::pair(
                low, parse_number(text.substr(dash + 1), "the range's last CPU", low, limits::cpus - 1));
        });
        for (auto cpu = first; cpu <= last; ++cpu) cpus.push_back(static_cast<Cpu>(cpu));
        if (cpus.size() > limits::workers)
            item->fail(fmt::format("more than the limit of {} lcores", limits::workers));
    }
    return cpus;
}

std::vector<Cpu> read_slow_path(const YamlNode& value) {
    if (value.is_null())
        value.fail("list CPUs here, or write [] to have the workers classify their own misses");
    return read_cpus(value.items());
}

Lcores::Idle parse_idle(std::string_view text) {
    return text::choose<Lcores::Idle>("idle mode", text,
                                      {{"sleep", Lcores::Idle::sleep}, {"poll", Lcores::Idle::poll}});
}

Lcores::Spread parse_spread(std::string_view text) {
    using enum Lcores::Spread;
    return text::choose<Lcores::Spread>("spread mode", text,
                                        {{"auto", automatic}, {"always", always}, {"never", never}});
}

Inspect::OnFull parse_on_full(std::string_view text) {
    return text::choose<Inspect::OnFull>("on_full mode", text,
                                         {{"pass", Inspect::OnFull::pass}, {"drop", Inspect::OnFull::drop}});
}

std::optional<std::filesystem::path> read_output(const YamlNode& value, Draft& draft) {
    if (value.is_null()) return std::nullopt;
    return draft.outputs.emplace_back(Output{draft.files.resolve(value.name()), &value}).path;
}

bool is_linux_name(std::string_view name, std::size_t longest) {
    const auto is_refused = [](unsigned char letter) {
        return letter <= ' ' || letter == '/' || letter == ':' || letter == '%';
    };
    return name.size() <= longest && name != "." && name != ".." && std::ranges::none_of(name, is_refused);
}

std::filesystem::path read_netns(const YamlNode& value) {
    const std::string& name = value.name();
    if (!name.starts_with('/') && !is_linux_name(name, NAME_MAX))
        value.fail(quote(name) + " cannot name a network namespace: give one word, or an absolute path");
    return std::filesystem::path{"/run/netns"} / name;
}

/// An address alone gets sFlow's registered port.
Endpoint parse_collector(std::string_view text) {
    constexpr std::uint16_t sflow_port = 6343;
    const std::optional<packet::IpAddress> alone = packet::IpAddress::parse(text);
    const Endpoint collector = alone ? Endpoint{*alone, sflow_port} : parse_endpoint(text);
    if (collector.address.is_unspecified() || collector.port == 0)
        throw InputError(quote(text) + " is no place to send to: write it as 127.0.0.1:6343");
    return collector;
}

}  // namespace

void read_cache(const YamlNode& section, Draft& draft) {
    cache::Spec& spec = draft.config.cache;
    const YamlNode* size = nullptr;
    const YamlNode* entries = nullptr;
    const YamlNode* ways = nullptr;
    read_keys(section, "cache",
              {
                  {"policy", [&](const YamlNode& value) { spec.policy = read_policy(value); }},
                  {"size", size},
                  {"entries", entries},
                  {"ways", ways},
                  {"verify",
                   [&](const YamlNode& value) {
                       spec.verify = value.as(parse_bool);
                       draft.cache_verify = &value;
                   }},
                  {"hash", [&](const YamlNode& value) { draft.config.hash = value.as(parse_hash); }},
                  {"compare", [&](const YamlNode& value) { spec.compare = read_shadow_policies(value); }},
              });
    if (size && entries) entries->fail("'size' and 'entries' both say how large the cache is: keep one");
    if (size) spec.bytes = read_size(*size, cache::max_bytes);
    if (entries) spec.entries = entries->number("a number of entries", 1, cache::max_entries);
    if (ways) spec.ways = ways->number("a number of ways", 1, cache::max_ways);
    try {
        cache::geometry(spec);
    } catch (const std::invalid_argument& error) {
        const YamlNode* extent = size ? size : entries;
        (ways ? *ways : extent ? *extent : section).fail(error.what());
    }
}

void read_lcores(const YamlNode& section, Draft& draft) {
    Lcores& lcores = draft.config.lcores;
    read_keys(section, "lcores",
              {
                  {"workers", [&](const YamlNode& value) { lcores.workers = read_cpus(value.some_items()); }},
                  {"slow_path", [&](const YamlNode& value) { lcores.slow_path = read_slow_path(value); }},
                  {"idle", [&](const YamlNode& value) { lcores.idle = value.as(parse_idle); }},
                  {"spread", [&](const YamlNode& value) { lcores.spread = value.as(parse_spread); }},
                  {"miss_queue",
                   [&](const YamlNode& value) {
                       lcores.miss_queue = value.number("a queue length", 4, limits::miss_queue);
                   }},
              });
}

void read_inspect(const YamlNode& section, Draft& draft) {
    Inspect& inspect = draft.config.inspect;
    read_keys(section, "inspect",
              {
                  {"depth",
                   [&](const YamlNode& value) { inspect.depth = read_size(value, limits::inspect_depth); }},
                  {"flows",
                   [&](const YamlNode& value) {
                       inspect.flows = value.number("a number of flows", 1, limits::inspect_flows);
                   }},
                  {"timeout", [&](const YamlNode& value) { inspect.timeout = read_period(value); }},
                  {"on_full", [&](const YamlNode& value) { inspect.on_full = value.as(parse_on_full); }},
              });
}

void read_stats(const YamlNode& section, Draft& draft) {
    Stats& stats = draft.config.stats;
    read_keys(section, "stats",
              {
                  {"interval", [&](const YamlNode& value) { stats.interval = read_period(value); }},
                  {"listen",
                   [&](const YamlNode& value) {
                       if (!value.is_null()) stats.listen = value.as(parse_endpoint);
                   }},
                  {"file", [&](const YamlNode& value) { stats.file = read_output(value, draft); }},
                  {"max_rules",
                   [&](const YamlNode& value) {
                       stats.max_rules = value.number("a number of rules", 0, limits::rules);
                   }},
              });
}

void read_sflow(const YamlNode& section, Draft& draft) {
    if (section.is_null()) return;
    Sflow& sflow = draft.config.sflow.emplace();
    const YamlNode* collector = nullptr;
    read_keys(section, "sflow",
              {
                  {"collector", collector},
                  {"rate",
                   [&](const YamlNode& value) {
                       sflow.rate = value.number("a sampling rate", 1, limits::sampling_rate);
                   }},
                  {"interval", [&](const YamlNode& value) { sflow.interval = read_period(value); }},
                  {"agent", [&](const YamlNode& value) { sflow.agent = value.as(parse_address); }},
                  {"netns", [&](const YamlNode& value) { sflow.netns = read_netns(value); }},
              });
    if (collector == nullptr)
        section.fail("'sflow' needs a collector, as in 'sflow: {collector: \"127.0.0.1:6343\"}'");
    sflow.collector = collector->as(parse_collector);
}

void read_kernel(const YamlNode& section, Draft& draft) {
    const YamlNode* netns = nullptr;
    bool compare_metrics = false, connections = true;
    read_keys(section, "kernel",
              {{"netns", netns},
               {"connections", [&](const YamlNode& value) { connections = value.as(parse_bool); }},
               {"compare_metrics", [&](const YamlNode& value) { compare_metrics = value.as(parse_bool); }}});
    if (netns == nullptr) section.fail("'kernel' needs a network namespace, as in 'kernel: {netns: router}'");
    draft.config.kernel = {read_netns(*netns), !netns->name().starts_with('/'), compare_metrics, connections};
}

void check_linux_names(const Config& config) {
    std::map<std::string, const Interface*> owners;
    for (const Interface& interface : config.interfaces) {
        const std::string& name = interface.linux_name();
        if (!config.kernel && interface.is_tunnel()) {
            throw InputError(
                interface.where,
                fmt::format("kernel:{0} is a device in the daemons' network namespace: add 'kernel: "
                            "{{netns: router}}', or give linux:{0} for one in Sluice's own",
                            printable(name)));
        }
        if (!config.kernel || interface.is_removed) continue;
        if (!is_linux_name(name, IFNAMSIZ - 1) || name == "lo" || name == "all" || name == "default") {
            throw InputError(interface.where,
                             fmt::format("with 'kernel', Linux needs another name than {}: at most {} bytes, "
                                         "with no space, '/', ':' or '%', and not lo, all or default",
                                         quote(name), IFNAMSIZ - 1));
        }
        if (const auto [first, is_new] = owners.emplace(name, &interface); !is_new) {
            throw InputError(interface.where,
                             fmt::format("{} and {} would both be {} in Linux: rename one of them",
                                         quote(first->second->name), quote(interface.name), quote(name)));
        }
    }
}

void read_control(const YamlNode& section, Draft& draft) {
    read_keys(section, "control",
              {
                  {"socket",
                   [&](const YamlNode& value) { draft.config.control_socket = read_output(value, draft); }},
              });
}

}  // namespace sluice::config

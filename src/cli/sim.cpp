#include <filesystem>
#include <iostream>
#include <memory>
#include <tuple>

#include <fmt/format.h>
#include <fmt/ranges.h>
#include <spdlog/spdlog.h>

#include "sluice/cli/commands.hpp"
#include "sluice/config/values.hpp"
#include "sluice/eal/cpus.hpp"
#include "sluice/lab/report.hpp"
#include "sluice/lab/summary.hpp"
#include "sluice/text/names.hpp"
#include "sluice/trace/output_file.hpp"

namespace sluice::cli {
namespace {

using Words = std::vector<std::string>;

struct SimOptions {
    std::string capture;
    Words policies, entries, sizes, ways, stores, hashes;
    std::string key = "flow";
    std::uint64_t digest_bits = cache::Design{}.digest_bits;
    std::uint64_t result_bits = cache::Design{}.result_bits;
    std::optional<std::uint64_t> threads;
    lab::Experiment base;
    std::string report;
    lab::SummaryOptions summary;
    bool json = false;
    bool csv = false;
};

/// Leaves the default if the option was not given.
template <class Value, class Parse>
void parse_each(const Words& words, std::vector<Value>& values, Parse parse) {
    if (!words.empty()) values.clear();
    for (const std::string& word : words) values.push_back(static_cast<Value>(parse(word)));
}

lab::Sweep sweep_of(const SimOptions& options) {
    using Word = std::string_view;
    lab::Sweep sweep{.base = options.base};
    sweep.base.design.digest_bits = options.digest_bits;
    sweep.base.design.result_bits = options.result_bits;
    const std::vector<Word> policies = lab::simulated_policies();
    if (options.policies == Words{"all"}) {
        sweep.policies.assign(policies.begin(), policies.end());
        std::erase(sweep.policies, "none");
    } else {
        parse_each(options.policies, sweep.policies,
                   [&](Word word) { return policies[text::choose_name("policy", word, policies)]; });
    }
    parse_each(options.sizes, sweep.sizes, config::parse_size);
    parse_each(options.entries, sweep.entries,
               [](Word word) { return config::parse_number(word, "--entries", 1, cache::max_entries); });
    parse_each(options.ways, sweep.ways, [](Word word) -> unsigned {
        return word == "full" ? lab::fully_associative
                              : config::parse_number(word, "--ways", 1, cache::max_ways);
    });
    parse_each(options.stores, sweep.stores,
               [](Word word) { return text::choose_name("store", word, cache::store_names); });
    parse_each(options.hashes, sweep.hashes,
               [](Word word) { return text::choose_name("hash", word, lab::hash_names); });
    return sweep;
}

void warn_of_rounding(const std::vector<lab::Result>& results) {
    for (const lab::Result& result : results) {
        const auto asked = result.experiment.design.entries;
        if (!asked || result.shape.entries == *asked || result.shape.ways == 0) continue;
        spdlog::warn("entries are rounded down to whole sets: {} became {} for {} ways", *asked,
                     result.shape.entries, result.shape.ways);
        return;
    }
}

void simulate(const SimOptions& options) {
    constexpr text::Named<lab::KeyKind> keys[] = {{"flow", lab::KeyKind::flow},
                                                  {"dst", lab::KeyKind::destination}};
    if (options.key.find(',') != std::string::npos)
        throw InputError("--key takes one kind of key: run sim once for each");
    const lab::KeyKind key = text::choose("key", options.key, keys);
    const lab::Sweep sweep = sweep_of(options);
    std::ignore = sweep.experiments();  // Refuses an impossible cache before a long trace is read.
    trace::refuse_overwriting({options.capture}, {"-", options.report});
    trace::CaptureReader reader{options.capture};
    lab::Simulator simulator{lab::parse_trace(reader, key),
                             static_cast<unsigned>(options.threads.value_or(eal::allowed_cpus().size()))};
    for (const std::string& warning : reader.warnings()) spdlog::warn("{}", warning);
    std::optional<trace::OutputFile> report;
    if (!options.report.empty()) report.emplace(options.report);

    const std::vector<lab::Result> results = simulator.run(sweep);
    warn_of_rounding(results);
    if (report) {
        const std::string name =
            options.capture == "-" ? "standard input" : std::filesystem::path{options.capture}.filename();
        report->write(lab::html_report(simulator, name, sweep, results));
        report->close();
    }
    if (options.json) {
        std::cout << lab::json_summary(simulator.trace(), results, options.summary);
    } else if (options.csv) {
        std::cout << lab::csv_summary(simulator.trace(), results, options.summary);
    } else {
        std::cout << lab::text_summary(simulator.trace(), results, options.summary);
    }
}

void declare_sim_designs(Command& sim, SimOptions& options) {
    const auto list = [&](const std::string& name, Words& words, const std::string& shown,
                          const std::string& help) {
        return sim.option(name, words, help).shown_as(shown + ",..").comma_separated();
    };
    list("--policy", options.policies, "P",
         fmt::format("all, or any of {}", fmt::join(lab::simulated_policies(), ", ")));
    const Option size = list("--size", options.sizes, "S", "Bytes a cache (default: 2KiB,4KiB,8KiB)");
    list("--entries", options.entries, "N", "Entries a cache, instead of bytes").excludes(size);
    list("--ways", options.ways, "N", "From 1, direct-mapped, to full (default: each policy's own)");
    list("--store", options.stores, "S",
         fmt::format("{} (default: the first)", fmt::join(cache::store_names, ", ")));
    list("--hash", options.hashes, "H",
         fmt::format("{} (default: the first)", fmt::join(lab::hash_names, ", ")));
    sim.option("--key", options.key, "Cache by flow (the default), or by destination as a label switch does")
        .shown_as("flow|dst");
    sim.option("--digest-bits", options.digest_bits, "Tag bits of the digest store (default: 32)")
        .between(1, 32);
    sim.option("--result-bits", options.result_bits,
               fmt::format("Result bits of the digest and exact stores (default: {}, as in the router)",
                           options.result_bits))
        .between(0, 64);
    sim.option("--bloom-error", options.base.design.bloom_error,
               "False-hit rate of the Bloom stores (default: 1e-9)")
        .between(1e-15, 0.5);
    sim.flag("--syn-guard", options.base.design.syn_guard,
             "A TCP SYN always misses the digest store, as in the router");
    sim.flag("--miss-table", options.base.miss_table,
             "Look-ups take 100 ns on 64 engines, and a flow's packets wait for its first");
}

}  // namespace

void declare_sim(Command& root) {
    const auto options = std::make_shared<SimOptions>();
    Command sim =
        root.subcommand("sim", "Compare cache designs on a trace",
                        "sluice sim traffic.pcap --report report.html\n"
                        "sluice sim traffic.pcap --policy lru,sp,belady --entries 512,1024 --ways 4 --csv");
    sim.option("TRACE", options->capture,
               "pcap, pcapng, ERF or TSH, plain or compressed; - is standard input")
        .shown_as("FILE")
        .required();
    declare_sim_designs(sim, *options);
    sim.option("--report", options->report, "Also write a page of charts").shown_as("FILE.html");
    const Option json = sim.flag("--json", options->json, "Print every measure as JSON");
    sim.flag("--csv", options->csv, "Print a row of CSV for each cache").excludes(json);
    sim.flag("--details", options->summary.details,
             "Also print kinds of miss, bursts, delay and flow lengths");
    sim.flag("--timing", options->summary.timing, "Also print how fast each simulation ran");
    sim.option("--threads", options->threads, "Simulations at a time (default: one a CPU)").between(1, 1024);
    sim.action([options] { simulate(*options); });
}

}  // namespace sluice::cli

#include <algorithm>
#include <iterator>

#include <fmt/core.h>

#include "sluice/lab/chart.hpp"
#include "sluice/lab/oracles.hpp"
#include "sluice/lab/report.hpp"

namespace sluice::lab {
namespace {

/// The size at which most of the studies compare their policies.
constexpr std::size_t study_entries = 512;

Line& line_named(LineChart& chart, std::string_view name) {
    for (Line& line : chart.lines) {
        if (line.name == name) return line;
    }
    return chart.lines.emplace_back(Line{std::string{name}, palette(chart.lines.size())});
}

LineChart size_chart(std::string title, std::string x_label, Unit x_unit) {
    return {std::move(title), std::move(x_label), x_unit, Unit::percent, true};
}

template <class Value>
Line over_time(std::string name, std::string_view colour, const Timeline& timeline,
               const std::vector<Value>& values) {
    Line line{std::move(name), colour};
    for (const Value value : values)
        line.points.push_back({seconds(timeline.step) * line.points.size(), static_cast<double>(value)});
    // The last step is partial, and would look like a fall.
    if (line.points.size() > 2) line.points.pop_back();
    return line;
}

class CacheStudy {
public:
    CacheStudy(Simulator& simulator, const Sweep& asked, const std::string& featured)
        : simulator_(simulator),
          featured_(featured),
          plain_{.policies = {"lru"}, .base = asked.base},
          policies_{featured, "lru"} {
        std::copy_if(asked.policies.begin(), asked.policies.end(), std::back_inserter(policies_),
                     [](const std::string& policy) { return policy != "none" && !is_oracle(policy); });
        policies_.insert(policies_.end(), oracle_names.begin(), oracle_names.end());
        plain_.sizes = {1024, 2048, 4096, 8192, 16384, 32768};

        Sweep sweep = plain_;
        sweep.policies = policies_;
        sweep.entries = {study_entries};
        ranked_ = simulator_.run(sweep, "report: policies");
        std::stable_sort(ranked_.begin(), ranked_.end(),
                         [](const Result& a, const Result& b) { return a.tally.misses > b.tally.misses; });
    }

    Figure sizes() {
        Sweep sweep = plain_;
        sweep.policies = policies_;
        LineChart chart =
            size_chart("Miss rate against cache size", "bytes of tags and replacement state", Unit::bytes);
        for (const Result& result : simulator_.run(sweep, "report: sizes")) {
            if (result.policy() == "pred") continue;
            line_named(chart, result.policy())
                .points.push_back({1.0 * result.experiment.design.bytes, result.miss_rate()});
        }
        grey_out_minor_policies(chart);
        return {"Size and policy",
                "Lower is better. At equal bytes, a policy with more state has fewer entries. belady knows "
                "the future and has "
                "lru's entries and ways; perfect misses only a flow's first packet.",
                to_svg(chart)};
    }

    [[nodiscard]] Figure gains() const {
        BarChart chart{fmt::format("Misses against 4-way LRU, at {} entries", study_entries)};
        for (const Result& result : ranked_) {
            const std::string_view colour = result.policy() == featured_ ? palette(0)
                                            : is_oracle(result.policy()) ? oracle_colour
                                                                         : background_colour;
            chart.bars.push_back({result.policy(), {against_lru(result, ranked_).value_or(0)}, colour});
        }
        return {"Against LRU, with the oracles",
                "Further left is better. Each policy has its own number of ways. The dark bars are oracles, "
                "which look ahead "
                "in the trace and cannot run in a router.",
                to_svg(chart)};
    }

    [[nodiscard]] Figure kinds_of_miss() const {
        BarChart chart{fmt::format("Miss rate by kind of miss, at {} entries", study_entries),
                       Unit::percent,
                       {"cold", "capacity", "conflict"}};
        for (const Result& result : ranked_) {
            const auto rate = [&](std::uint64_t misses) { return ratio(misses, result.lookups()); };
            chart.bars.push_back(
                {result.policy(),
                 {rate(result.misses.cold), rate(result.misses.capacity), rate(result.misses.conflict)}});
        }
        return {"Kinds of miss",
                "A cold miss is of a flow not seen in the last 10,000 packets. More entries cure capacity "
                "misses, and more "
                "ways cure conflict misses.",
                to_svg(chart)};
    }

    Figure associativity() {
        Sweep sweep = plain_;
        sweep.entries = {128, 256, 512, 1024, 2048};
        sweep.ways = {1, 2, 4, 8, 32};
        LineChart chart = size_chart("Miss rate of LRU, by ways", "entries", Unit::count);
        for (const Result& result : simulator_.run(sweep, "report: ways")) {
            const std::string name =
                result.shape.ways == 1 ? "direct-mapped" : fmt::format("{} ways", result.shape.ways);
            line_named(chart, name).points.push_back({1.0 * result.shape.entries, result.miss_rate()});
        }
        return {"Associativity",
                "Read across from one line to another to see how many more entries a cache with fewer ways "
                "needs.",
                to_svg(chart)};
    }

    Figure stores() {
        using cache::StoreKind;
        Sweep sweep = plain_;
        sweep.stores = {StoreKind::verified, StoreKind::digest, StoreKind::exact, StoreKind::bloom,
                        StoreKind::bloom_double};
        LineChart chart = size_chart("Miss rate of each store, at equal bytes", "bytes", Unit::bytes);
        for (const Result& result : simulator_.run(sweep, "report: stores")) {
            line_named(chart, result.store_name())
                .points.push_back({1.0 * result.experiment.design.bytes, result.miss_rate()});
        }
        return {"Stores",
                "The first three are 4-way LRU. verified keeps its keys and results in a mirror, which is "
                "not counted here; "
                "digest and exact hold theirs. A Bloom filter holds one result only.",
                to_svg(chart)};
    }

    Figure hashes() {
        Sweep sweep = plain_;
        sweep.entries = {study_entries};
        sweep.hashes = {KeyHash::crc32c, KeyHash::rss, KeyHash::xor_fold, KeyHash::md5, KeyHash::sha1};
        BarChart chart{fmt::format("Miss rate of 4-way LRU by hash, at {} entries", study_entries)};
        for (const Result& result : simulator_.run(sweep, "report: hashes")) {
            chart.bars.push_back({std::string{result.hash_name()}, {result.miss_rate()}});
        }
        return {"Hashes", "A cheap hash is good enough if it misses no more than md5 and sha1 do.",
                to_svg(chart)};
    }

    [[nodiscard]] Figure misses_over_time() const {
        const Timeline timeline{simulator_.trace().duration()};
        LineChart chart{fmt::format("Misses a second, at {} entries", study_entries), "time into the trace",
                        Unit::seconds};
        for (const std::string& policy : {featured_, std::string{"lru"}, std::string{"perfect"}}) {
            const Result& result = *std::find_if(ranked_.begin(), ranked_.end(),
                                                 [&](const Result& each) { return each.policy() == policy; });
            chart.lines.push_back(over_time(policy, palette(chart.lines.size()), timeline,
                                            timeline.per_second(result.misses.over_time)));
        }
        return {"Misses over time",
                fmt::format("This is the load on the slow path, in steps of {:g} s. Under perfect it is the "
                            "rate of new flows.",
                            seconds(timeline.step)),
                to_svg(chart)};
    }

private:
    /// A dozen colours cannot be told apart, so only the best-known policies keep theirs.
    void grey_out_minor_policies(LineChart& chart) const {
        constexpr std::size_t few = 7;
        std::size_t coloured = 0;
        for (Line& line : chart.lines) {
            line.dashed = is_oracle(line.name);
            const bool known = line.name == featured_ || line.name == "lru" || line.name == "sp" ||
                               line.name == "hpc" || line.name == "adaptive";
            if (line.dashed) {
                line.colour = line.name == "belady" ? oracle_colour : palette(5);
            } else if (known || chart.lines.size() <= few) {
                line.colour = palette(coloured++);
            } else {
                line = {"other policies", background_colour, line.points};
            }
        }
        std::stable_partition(chart.lines.begin(), chart.lines.end(),
                              [](const Line& line) { return line.colour != background_colour; });
    }

    Simulator& simulator_;
    std::string featured_;
    Sweep plain_;  ///< LRU over a range of sizes.
    std::vector<std::string> policies_;
    std::vector<Result> ranked_;  ///< Every policy at study_entries, the worst first.
};

Figure flow_lengths(const std::vector<FlowProfile>& profiles) {
    BarChart chart{"Share of flows and of packets, by packets in the flow"};
    for (const LengthClass& length : FlowProfile{}.lengths) chart.part_names.emplace_back(length.name);
    for (const FlowProfile& profile : profiles) {
        Bar flows{fmt::format("flows, {:g} s idle", seconds(profile.idle))};
        Bar packets{fmt::format("packets, {:g} s idle", seconds(profile.idle))};
        for (const LengthClass& length : profile.lengths) {
            flows.parts.push_back(ratio(length.flows, profile.flows));
            packets.parts.push_back(ratio(length.packets, profile.packets));
        }
        chart.bars.insert(chart.bars.end(), {flows, packets});
    }
    return {"Flow lengths",
            "A flow ends after the idle time. A cache works where a few long flows carry most packets.",
            to_svg(chart)};
}

Figure concurrent_flows(const Timeline& timeline, const std::vector<FlowProfile>& profiles) {
    LineChart chart{"Concurrent flows", "time into the trace", Unit::seconds};
    for (const FlowProfile& profile : profiles) {
        chart.lines.push_back(over_time(fmt::format("{:g} s idle", seconds(profile.idle)),
                                        palette(chart.lines.size()), timeline, profile.concurrent));
    }
    return {"Flows over time", "The flows that had a packet within the idle time.", to_svg(chart)};
}

}  // namespace

std::vector<Figure> study_caches(Simulator& simulator, const Sweep& asked, const std::string& featured) {
    CacheStudy study{simulator, asked, featured};
    return {study.sizes(),         study.misses_over_time(), study.gains(), study.kinds_of_miss(),
            study.associativity(), study.stores(),           study.hashes()};
}

std::vector<Figure> study_flows(const ParsedTrace& trace, const std::vector<FlowProfile>& profiles) {
    return {flow_lengths(profiles), concurrent_flows(Timeline{trace.duration()}, profiles)};
}

}  // namespace sluice::lab

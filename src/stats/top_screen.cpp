#include <algorithm>
#include <numeric>
#include <span>

#include <fmt/format.h>

#include "sluice/stats/figures.hpp"
#include "sluice/stats/format.hpp"
#include "sluice/text/printable.hpp"

namespace sluice::stats {
namespace {

/// A heading, and then lines in falling order of interest.
using Section = std::vector<std::string>;

/// A counter starts again when its rule is removed and put back.
std::uint64_t growth(std::uint64_t now, std::uint64_t before) {
    return now >= before ? now - before : now;
}

class Screen {
public:
    Screen(const Report& report, const counters::Totals& before)
        : report_(report), now_(report.totals), before_(before) {}

    [[nodiscard]] Section overview() const {
        const auto seconds = static_cast<std::uint64_t>(now_.seconds);
        const auto fate_rate = [&](packet::Fate fate) { return rate(now_.all[fate], before_.all[fate]); };
        Section lines{
            fmt::format("Sluice   up {}:{:02}:{:02}   generation {}   {} cache entries   {} rules",
                        seconds / 3600, seconds / 60 % 60, seconds % 60, fmt::underlying(now_.generation),
                        grouped(now_.cache.entries), grouped(now_.rules.size())),
            fmt::format(" Packets a second: {:>5} received {:>5} forwarded {:>5} local {:>5} dropped",
                        rate(now_.received, before_.received), fate_rate(packet::Fate::forward),
                        fate_rate(packet::Fate::local), rate(now_.all.dropped(), before_.all.dropped()))};
        if (const auto& connections = now_.connections) {
            lines.push_back(
                fmt::format(" Connections: {} open of {}, {} new a second", grouped(connections->open),
                            grouped(connections->max),
                            rate(connections->opened, before_.connections.value_or(*connections).opened)));
        }
        if (const auto& refusal = report_.reloads.last_refusal)
            lines.push_back(" Reload refused: " + printable(*refusal));
        return lines;
    }

    [[nodiscard]] Section policies() const {
        constexpr double bar_width = 32;
        Section lines{"HIT RATE    LATELY  OVERALL"};
        for (const std::string& policy : reported_policies(*now_.config)) {
            const double recent = recent_hit_rate(report_, policy);
            lines.push_back(fmt::format(" {:<10}{:>7}{:>9}  [{:<32}]{}", policy, percent(recent),
                                        percent(policy_totals(now_, policy).hit_rate()),
                                        std::string(static_cast<std::size_t>(recent * bar_width), '|'),
                                        policy == now_.config->cache.policy ? " in force" : ""));
        }
        return lines;
    }

    [[nodiscard]] Section workers() const {
        Section lines{"WORKER   PACKETS/S  HIT RATE  CYCLES/PACKET  MISS QUEUE  MISS WAIT"};
        for (std::size_t number = 0; number < now_.workers.size(); ++number) {
            const counters::WorkerTotals& now = now_.workers[number];
            const counters::WorkerTotals& then = before_.workers[number];
            const double wait = ratio(now_.miss_wait_seconds(now) - now_.miss_wait_seconds(then),
                                      now.answered - then.answered);
            lines.push_back(fmt::format(
                " {:<8}{:>9}{:>10}{:>15}{:>12}{:>8.0f} us", number, rate(now.settled(), then.settled()),
                percent(ratio(now.hits - then.hits, now.lookups() - then.lookups())),
                scaled(ratio(now.busy_cycles - then.busy_cycles, now.settled() - then.settled())),
                now.miss_queue_depth, wait * 1e6));
        }
        return lines;
    }

    [[nodiscard]] Section interfaces() const {
        Section lines{"RX PACKETS/S  RX BIT/S  TX PACKETS/S  TX BIT/S  LINK  INTERFACE"};
        const auto add = [&](const counters::PortTotals& now, const counters::PortTotals& then) {
            lines.push_back(
                fmt::format("{:>12}{:>10}{:>14}{:>10}  {:<6}{}", rate(now.rx.packets, then.rx.packets),
                            rate(8 * now.rx.bytes, 8 * then.rx.bytes), rate(now.tx.packets, then.tx.packets),
                            rate(8 * now.tx.bytes, 8 * then.tx.bytes), now.link_up ? "up" : "DOWN",
                            printable(interface_name(*now_.config, now.interface))));
        };
        for (std::size_t i = 0; i < now_.ports.size(); ++i) add(now_.ports[i], before_.ports[i]);
        for (std::size_t i = 0; i < now_.vlans.size(); ++i) add(now_.vlans[i], before_.vlans[i]);
        return lines;
    }

    [[nodiscard]] Section drops() const {
        std::vector<Count> counts;
        for (const packet::Fate reason : drop_reasons())
            counts.push_back({name(reason), now_.all[reason], before_.all[reason]});
        return busiest("DROPPED PACKETS/S           IN ALL  REASON", std::move(counts), packet::fate_count);
    }

    [[nodiscard]] Section rules() const {
        constexpr std::size_t limit = 100;
        std::vector<Count> counts;
        counts.reserve(now_.rules.size());
        for (std::size_t rule = 0; rule < now_.rules.size(); ++rule) {
            counts.push_back(
                {(*now_.config->rules)[rule].name, now_.rules[rule].packets, before_.rules[rule].packets});
        }
        return busiest("MATCHED PACKETS/S           IN ALL  RULE", std::move(counts), limit);
    }

    /// The counters that have no column. Empty while all of them are zero.
    [[nodiscard]] Section events() const {
        const std::vector<ListedCounter> now = listed_counters(now_);
        const std::vector<ListedCounter> then = listed_counters(before_);
        std::vector<Count> counts;
        for (std::size_t i = 0; i < now.size(); ++i)
            if (!now[i].is_gauge) counts.push_back({now[i].name, now[i].value, then[i].value});
        Section lines = busiest("COUNTED EVENTS/S            IN ALL  COUNTER", std::move(counts), now.size());
        if (lines.size() == 1) lines.clear();
        return lines;
    }

    /// The same for values that rise and fall, and so have no rate.
    [[nodiscard]] Section gauges() const {
        Section lines{"LEVEL                          NOW  GAUGE"};
        for (const ListedCounter& each : listed_counters(now_)) {
            if (each.is_gauge && each.value != 0)
                lines.push_back(fmt::format("{:>34}  {}", grouped(each.value), printable(each.name)));
        }
        if (lines.size() == 1) lines.clear();
        return lines;
    }

private:
    struct Count {
        std::string_view name;
        std::uint64_t now;
        std::uint64_t before;
    };

    [[nodiscard]] std::string rate(std::uint64_t now, std::uint64_t before) const {
        return scaled(ratio(growth(now, before), now_.seconds - before_.seconds));
    }

    [[nodiscard]] Section busiest(const char* heading, std::vector<Count> counts, std::size_t limit) const {
        std::erase_if(counts, [](const Count& count) { return count.now == 0; });
        const auto last = counts.begin() + static_cast<std::ptrdiff_t>(std::min(limit, counts.size()));
        std::partial_sort(counts.begin(), last, counts.end(), [](const Count& a, const Count& b) {
            return std::pair{growth(a.now, a.before), a.now} > std::pair{growth(b.now, b.before), b.now};
        });
        Section lines{heading};
        for (const Count& count : std::span{counts.begin(), last}) {
            lines.push_back(fmt::format("{:>17}{:>17}  {}", rate(count.now, count.before), grouped(count.now),
                                        printable(count.name)));
        }
        return lines;
    }

    const Report& report_;
    const counters::Totals& now_;
    const counters::Totals& before_;
};

/// Takes lines from the longest section, the last of equals, until all fit or each is down to one line under
/// its heading. Returns the lines that it took, under their headings again.
std::vector<Section> shrink_to(std::size_t rows, std::vector<Section>& sections) {
    std::vector<std::size_t> sizes;
    std::ranges::transform(sections, std::back_inserter(sizes), &Section::size);
    for (std::size_t total = std::reduce(sizes.begin(), sizes.end()); total > rows; --total) {
        std::size_t& longest = *std::max_element(sizes.rbegin(), sizes.rend());
        if (longest <= 2) break;
        --longest;
    }
    std::vector<Section> taken;
    for (std::size_t i = 0; i < sections.size(); ++i) {
        Section& section = sections[i];
        if (section.size() == sizes[i]) continue;
        taken.push_back({section.front() + ", CONTINUED"});
        taken.back().insert(taken.back().end(), section.begin() + static_cast<std::ptrdiff_t>(sizes[i]),
                            section.end());
        section.resize(sizes[i]);
    }
    return taken;
}

}  // namespace

std::string top_screen(const Report& report, const counters::Totals& before, std::size_t rows) {
    const Screen screen{report, before};
    const Section overview = screen.overview();
    std::vector<Section> first{screen.interfaces(), screen.drops(), screen.rules()};
    const std::vector<Section> continued = shrink_to(rows - std::min(rows, overview.size()), first);
    std::string text;
    const auto add = [&](const std::vector<Section>& sections) {
        for (const Section& section : sections)
            for (const std::string& line : section) text += line + '\n';
    };
    add({overview});
    add(first);
    add({screen.policies(), screen.workers(), screen.events(), screen.gauges()});
    add(continued);
    return text;
}

}  // namespace sluice::stats

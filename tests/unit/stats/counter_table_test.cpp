// Walks the counter table, and looks for each counter in every output.

#include <algorithm>
#include <cstdlib>
#include <functional>
#include <set>

#include <fmt/core.h>
#include <gmock/gmock.h>
#include <nlohmann/json.hpp>
#include <rte_eal.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "sluice/config/loader.hpp"
#include "sluice/counters/counters.hpp"
#include "sluice/eal/eal.hpp"
#include "sluice/os/file_descriptor.hpp"
#include "sluice/stats/figures.hpp"
#include "sluice/stats/format.hpp"
#include "sluice/stats/telemetry.hpp"
#include "support/scratch_folder.hpp"

namespace sluice::stats {
namespace {

using counters::Names;
using counters::Totals;
using nlohmann::json;
using testing::HasSubstr;

/// A row of the table, and where the outputs should have it.
struct TableEntry {
    Names names;
    std::function<void(Totals&, std::uint64_t)> set;
    std::string json_parent;
    std::string telemetry_command = "/sluice/stats";
    std::string telemetry_parent;
    std::string label;
};

std::vector<TableEntry> whole_table() {
    std::vector<TableEntry> entries;
    for (const auto& row : counters::WorkerTotals::rows()) {
        const auto set = [row](Totals& totals, std::uint64_t value) {
            totals.all.*row.member = totals.workers[0].*row.member = value;
        };
        entries.push_back({row.names, set, "", "/sluice/workers", "/0", R"(worker="0")"});
        entries.push_back({row.names, set, "", "/sluice/stats", "", R"(worker="0")"});
    }
    for (const auto& row : counters::InspectTotals::rows())
        entries.push_back(
            {row.names, [row](Totals& totals, auto value) { totals.inspect.*row.member = value; }});
    for (const auto& row : counters::HostCounts::rows())
        entries.push_back(
            {row.names, [row](Totals& totals, auto value) { (*totals.host).*row.member = value; }});
    for (const auto& row : counters::SflowCounts::rows())
        entries.push_back(
            {row.names, [row](Totals& totals, auto value) { (*totals.sflow).*row.member = value; }});
    for (const auto& row : counters::DeviceLosses::rows()) {
        const auto set = [row](Totals& totals, auto value) { totals.ports[0].losses.*row.member = value; };
        entries.push_back({row.names, set, "/ports/lan", "/sluice/ports", "/0", R"(port="lan")"});
    }
    return entries;
}

/// A router with one worker, one port and one VLAN, whose counters are all 1.
Report small_report() {
    Totals totals{.seconds = 1,
                  .cycles_per_second = 1000,
                  .host = counters::HostCounts{},
                  .sflow = counters::SflowCounts{}};
    totals.config = std::make_shared<config::Config>(config::parse_config(
        "interfaces: [{name: lan, device: net_null0}, {name: guests, parent: lan, vlan: 2}]\n"
        "rules: [{name: all}]"));
    totals.all.fates[0] = 1;
    totals.workers = {totals.all};
    totals.ports.resize(1);
    totals.vlans = {{.interface = packet::InterfaceId{1}}};
    totals.rules.resize(1);
    for (const TableEntry& entry : whole_table()) entry.set(totals, 1);
    return {.totals = totals};
}

constexpr std::uint64_t marker = 987'654;

Report report_with_marker(const TableEntry& entry) {
    Report report = small_report();
    entry.set(report.totals, marker);
    return report;
}

json ask_telemetry(const std::string& command) {
    const os::FileDescriptor socket{::socket(AF_UNIX, SOCK_SEQPACKET, 0)};
    sockaddr_un address{.sun_family = AF_UNIX};
    fmt::format("{}/dpdk_telemetry.v2", rte_eal_get_runtime_dir())
        .copy(address.sun_path, sizeof address.sun_path - 1);
    if (::connect(socket.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0)
        throw os::last_error(address.sun_path);
    const auto receive = [&] {
        std::string message(16 << 10, '\0');
        message.resize(std::max<ssize_t>(::recv(socket.get(), message.data(), message.size(), 0), 0));
        return json::parse(message);
    };
    receive();  // DPDK's version.
    ::send(socket.get(), command.data(), command.size(), 0);
    return receive().at(command);
}

TEST(CounterTable, JsonHasEveryCounter) {
    for (const TableEntry& entry : whole_table()) {
        std::string path = fmt::format("{}/{}", entry.json_parent, entry.names.json);
        std::ranges::replace(path, '.', '/');
        const json summary = json::parse(to_json(report_with_marker(entry)));
        EXPECT_EQ(summary.at(json::json_pointer{path}), marker) << path;
        if (!entry.label.starts_with("worker")) continue;
        EXPECT_THAT(summary["workers"][0].dump(),
                    HasSubstr(fmt::format("{}\":{}", path.substr(path.rfind('/') + 1), marker)));
    }
}

TEST(CounterTable, MetricsHaveEveryCounter) {
    for (const TableEntry& entry : whole_table()) {
        const std::string_view family = entry.names.metric_family();
        std::string labels = entry.label;
        if (std::string own{entry.names.metric.substr(family.size())}; !own.empty()) {
            own.insert(own.find('=') + 1, "\"");
            labels += (labels.empty() ? "" : ",") + own.substr(1, own.size() - 2) + '"';
        }
        if (!labels.empty()) labels = '{' + labels + '}';
        EXPECT_THAT(to_metrics(report_with_marker(entry)),
                    AllOf(HasSubstr(fmt::format("\nsluice_{}{} {}\n", family, labels, marker)),
                          HasSubstr(fmt::format("# HELP sluice_{} {}\n", family, entry.names.help))));
    }
}

TEST(CounterTable, TelemetryHasEveryCounter) {
    const test::ScratchFolder folder;
    ::setenv("RUNTIME_DIRECTORY", folder.path().c_str(), 1);
    const eal::Eal eal{{.telemetry = true}};
    for (const TableEntry& entry : whole_table()) {
        const Telemetry telemetry{[&] { return report_with_marker(entry); }};
        const std::string path = fmt::format("{}/{}", entry.telemetry_parent, entry.names.telemetry);
        EXPECT_EQ(ask_telemetry(entry.telemetry_command).at(json::json_pointer{path}), marker) << path;
    }
}

TEST(CounterTable, TheSummaryAndTopShowEveryCounter) {
    const Report usual = small_report();
    Totals before = usual.totals;
    before.seconds = 0;
    before.workers = {{}};
    for (const TableEntry& entry : whole_table()) {
        SCOPED_TRACE(entry.names.json);
        const Report report = report_with_marker(entry);
        // A column may show it as part of a ratio.
        EXPECT_NE(to_text(report), to_text(usual));
        EXPECT_NE(top_screen(report, before, 100), top_screen(usual, before, 100));
        if (entry.names.text != Names::Text::listed) continue;
        const auto line =
            testing::ContainsRegex(fmt::format("{}  [a-z.]*{}\n", grouped(marker), entry.names.json));
        EXPECT_THAT(to_text(report), line);
        EXPECT_THAT(top_screen(report, before, 100), line);
    }
}

TEST(CounterTable, EveryWorkerCounterIsReadAndSummed) {
    counters::WorkerCounters live{1};
    std::uint64_t value = 0;
    for (const auto& row : counters::WorkerCounters::rows()) (live.*row.member).add(++value);
    counters::WorkerTotals sum = read(live);
    sum += read(live);
    value = 0;
    for (const auto& row : counters::WorkerTotals::rows())
        EXPECT_EQ(sum.*row.member, 2 * ++value) << row.names.json;
}

TEST(CounterTable, NoTwoFiguresShareAName) {
    const Report report = small_report();
    std::vector<Figures> groups{router_figures(report)};
    for (const List& list : lists()) groups.push_back(list.item(report, 0).figures);
    const auto claim = [](std::set<std::string_view>& taken, std::string_view name) {
        EXPECT_TRUE(name.empty() || taken.insert(name).second) << name;
    };
    std::set<std::string_view> metrics;
    for (const Figures& figures : groups) {
        std::set<std::string_view> fields;
        std::set<std::string_view> keys;
        for (const Figure& figure : figures) {
            claim(fields, figure.names.json);
            claim(keys, figure.names.telemetry);
            claim(metrics, figure.names.metric);
        }
    }
}

}  // namespace
}  // namespace sluice::stats

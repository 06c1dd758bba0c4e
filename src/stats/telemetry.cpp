#include "sluice/stats/telemetry.hpp"

#include <cmath>
#include <cstdlib>
#include <memory>
#include <mutex>

#include <fmt/core.h>
#include <rte_telemetry.h>

#include "sluice/eal/dpdk_version.hpp"
#include "sluice/stats/figures.hpp"

namespace sluice::stats {
namespace {

/// DPDK 22.11 turns any byte above 127 into an invalid escape, which breaks the whole reply, and leaves out
/// the control characters that JSON has no short escape for.
std::string as_ascii(std::string_view text) {
    std::string ascii;
    for (const char byte : text) {
        const bool safe = (byte >= ' ' && byte <= '~') || byte == '\n' || byte == '\r' || byte == '\t';
        ascii += safe ? std::string{byte} : fmt::format("\\x{:02x}", static_cast<std::uint8_t>(byte));
    }
    return ascii.substr(0, RTE_TEL_MAX_STRING_LEN - 1);
}

/// A dictionary in a reply. Its keys may hold only letters, digits and `_`, so users' names are values.
class Dictionary {
public:
    explicit Dictionary(rte_tel_data* data) : data_(data) { rte_tel_data_start_dict(data); }

    void add(const char* key, std::uint64_t value) { eal::add_to_telemetry(data_, key, value); }
    void add(const char* key, bool value) { add(key, static_cast<std::uint64_t>(value)); }
    /// Telemetry has no fractions, so this adds millionths.
    void add(const char* key, double value) {
        add(key, static_cast<std::uint64_t>(std::llround(value * 1e6)));
    }
    void add(const char* key, const std::string& text) {
        rte_tel_data_add_dict_string(data_, key, as_ascii(text).c_str());
    }
    void add(const char* /*key*/, std::nullptr_t) {}
    void add(const Figures& figures) {
        for (const Figure& figure : figures) {
            const std::string key{figure.names.telemetry};
            if (!key.empty()) std::visit([&](const auto& value) { add(key.c_str(), value); }, figure.value);
        }
    }

    /// DPDK frees it with the reply.
    Dictionary nest(std::size_t position) {
        std::unique_ptr<rte_tel_data, void (*)(rte_tel_data*)> inner{rte_tel_data_alloc(), rte_tel_data_free};
        if (!inner) throw std::bad_alloc{};
        rte_tel_data_start_dict(inner.get());
        if (rte_tel_data_add_dict_container(data_, std::to_string(position).c_str(), inner.get(), 0) != 0) {
            throw std::length_error("the reply is full");
        }
        return Dictionary{inner.release()};
    }

private:
    rte_tel_data* data_;
};

std::string command_of(const List& list) {
    return fmt::format("/sluice/{}", list.name);
}

void add_page(Dictionary& reply, const List& list, const Report& report, std::size_t first) {
    constexpr std::size_t page = 32;  // So that a reply stays within DPDK's 16 KB.
    const std::size_t count = list.positions(report, every_rule).size();
    for (std::size_t position = first; position < count && position - first < page; ++position) {
        const Item item = list.item(report, position);
        Dictionary fields = reply.nest(position);
        if (item.name) fields.add("name", *item.name);
        fields.add(item.figures);
    }
}

void fill_reply(std::string_view command, std::size_t first, const Report& report, Dictionary reply) {
    if (command == "/sluice/stats") reply.add(router_figures(report));
    if (command == "/sluice/drops") {
        for (const packet::Fate reason : drop_reasons())
            reply.add(std::string{name(reason)}.c_str(), report.totals.all[reason]);
    }
    for (const List& list : lists()) {
        if (command == command_of(list)) add_page(reply, list, report, first);
    }
}

/// DPDK's callbacks carry no context, and cannot be unregistered.
std::mutex telemetry_mutex;
ReportSource telemetry_source;

int answer_telemetry(const char* command, const char* parameter, rte_tel_data* reply) try {
    const std::lock_guard lock{telemetry_mutex};
    if (!telemetry_source) return -1;
    const std::size_t first = parameter != nullptr ? std::strtoul(parameter, nullptr, 10) : 0;
    fill_reply(command, first, telemetry_source(), Dictionary{reply});
    return 0;
} catch (const std::exception&) {
    return -1;
}

void register_commands() {
    rte_telemetry_register_cmd("/sluice/stats", answer_telemetry,
                               "The whole router's counters. No parameters");
    rte_telemetry_register_cmd("/sluice/drops", answer_telemetry, "Drops by reason. No parameters");
    for (const List& list : lists()) {
        rte_telemetry_register_cmd(command_of(list).c_str(), answer_telemetry,
                                   "Counts of up to 32. Parameter: the first, from 0");
    }
}

}  // namespace

Telemetry::Telemetry(ReportSource source) {
    static std::once_flag registered;
    std::call_once(registered, register_commands);
    const std::lock_guard lock{telemetry_mutex};
    telemetry_source = std::move(source);
}

Telemetry::~Telemetry() {
    const std::lock_guard lock{telemetry_mutex};
    telemetry_source = nullptr;
}

}  // namespace sluice::stats

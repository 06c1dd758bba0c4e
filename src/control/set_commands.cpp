#include "sluice/control/set_commands.hpp"

#include <fmt/format.h>
#include <nlohmann/json.hpp>

#include "sluice/classify/rule_set.hpp"
#include "sluice/config/set_file.hpp"
#include "sluice/config/values.hpp"
#include "sluice/control/item_writer.hpp"
#include "sluice/eal/clock.hpp"
#include "sluice/text/names.hpp"

namespace sluice::control {
namespace {

using classify::LiveSet;
using rules::DynamicSet;

const LiveSet& set_named(const std::string& name, const snapshot::Snapshot& snapshot) {
    const auto& sets = snapshot.tables->rule_set().dynamic_sets;
    if (const auto found = sets.find(name); found != sets.end()) return found->second;
    if (snapshot.config->sets.contains(name))
        throw InputError(
            fmt::format("the set {} is not dynamic: give it 'dynamic: true', and reload", quote(name)));
    std::vector<std::string_view> names;
    names.reserve(sets.size());
    for (const auto& [known, set] : sets) names.push_back(known);
    throw InputError(text::unknown_name("dynamic set", name, names));
}

/// A single address is shown without its length.
std::string entry_text(const packet::Prefix& prefix) {
    return prefix.length == prefix.address.bits() ? to_string(prefix.address) : to_string(prefix);
}

Reply add_entries(const LiveSet& set, const SetRequest& request) {
    const config::Timeout otherwise = request.timeout.value_or(set.settings.timeout);
    const rules::Time now = eal::time_now();
    for (const config::SetEntry& entry : request.entries) {
        const auto add = [&] {
            const rules::Time expiry = DynamicSet::expiry_for(entry.timeout.value_or(otherwise), now);
            return set.entries->add(entry.prefix, expiry, now, DynamicSet::IfPresent::replace);
        };
        if (add() || (set.entries->sweep(now) < set.settings.max && add())) continue;
        return {
            Reply::Outcome::failed,
            fmt::format("the set is full, with {} entries, so {} and any later entries were not added: raise "
                        "its 'max' and reload, or remove entries",
                        set.settings.max, entry_text(entry.prefix))};
    }
    return {};
}

Reply remove_entries(const LiveSet& set, std::span<const config::SetEntry> entries) {
    Reply reply;
    const rules::Time now = eal::time_now();
    for (const config::SetEntry& entry : entries) {
        const bool was_there = set.entries->remove(entry.prefix, now);
        const packet::Summary from{packet::FlowKey::of(entry.prefix.address, entry.prefix.address, {})};
        if (set.entries->find(&from, 1, config::Side::src, now) != 0) {
            reply.text +=
                to_string(entry.prefix.address) + " is still in the set, as part of another entry\n";
        } else if (!was_there) {
            reply.text += entry_text(entry.prefix) + " was not in the set\n";
        }
    }
    return reply;
}

void list_entries(const LiveSet& set, bool as_json, const Stream& stream) {
    const rules::Time now = eal::time_now();
    std::vector<std::pair<packet::Prefix, rules::Time>> entries;
    set.entries->for_each(
        now, [&](const packet::Prefix& prefix, rules::Time expiry) { entries.emplace_back(prefix, expiry); });
    std::ranges::sort(entries);
    ItemWriter writer{stream, as_json};
    for (std::size_t i = 0; i < entries.size(); ++i) {
        const auto& [prefix, expiry] = entries[i];
        if (i + 1 < entries.size() && entries[i + 1].first == prefix) continue;  // See HostTable.
        const bool stays = expiry == DynamicSet::forever;
        const std::string seconds =
            stays ? "" : std::to_string(std::chrono::ceil<std::chrono::seconds>(expiry - now).count());
        writer.add(as_json ? fmt::format(R"({{"entry":"{}","expires_seconds":{}}})", entry_text(prefix),
                                         stays ? "null" : seconds)
                           : fmt::format("{:<18} expires {}\n", entry_text(prefix),
                                         stays ? "never" : seconds + 's'));
    }
    writer.finish();
}

void list_sets(const snapshot::Snapshot& snapshot, bool as_json, const Stream& stream) {
    constexpr auto row = "{:<24} {:>10} {:>10}\n";
    ItemWriter writer{stream, as_json, fmt::format(row, "SET", "ENTRIES", "MAX")};
    for (const auto& [name, set] : snapshot.tables->rule_set().dynamic_sets) {
        const std::size_t size = set.entries->sweep(eal::time_now());
        const nlohmann::ordered_json item{{"name", name}, {"entries", size}, {"max", set.settings.max}};
        writer.add(as_json ? item.dump(-1, ' ', false, nlohmann::json::error_handler_t::replace)
                           : fmt::format(row, printable(name), size, set.settings.max));
    }
    writer.finish();
}

}  // namespace

SetRequest::Action parse_set_action(std::string_view text) {
    using enum SetRequest::Action;
    return text::choose<SetRequest::Action>("action", text,
                                            {{"add", add}, {"del", del}, {"list", list}, {"flush", flush}});
}

SetRequest SetRequest::from(const Request& request) {
    const std::optional<std::string> given = request.argument("timeout");
    return {
        .action = parse_set_action(request.argument("action").value_or("")),
        .name = request.argument("name").value_or(""),
        .entries = config::parse_set_entries(request.argument("entries").value_or(""), "the request").entries,
        .timeout = given ? std::optional{config::parse_timeout(*given)} : std::nullopt,
        .as_json = request.arguments.contains("json")};
}

void serve_set_request(const Request& request, const runtime::Dataplane& dataplane, const Stream& stream) {
    using enum SetRequest::Action;
    const SetRequest asked = SetRequest::from(request);
    if (asked.action == list) {
        const auto snapshot = dataplane.snapshot();
        return asked.name.empty() ? list_sets(*snapshot, asked.as_json, stream)
                                  : list_entries(set_named(asked.name, *snapshot), asked.as_json, stream);
    }
    Reply reply;
    // A reload that resizes the set must not copy it while this changes it.
    dataplane.between_changes([&](const snapshot::Snapshot& snapshot) {
        const LiveSet& set = set_named(asked.name, snapshot);
        if (asked.action == add) reply = add_entries(set, asked);
        if (asked.action == del) reply = remove_entries(set, asked.entries);
        if (asked.action == flush) set.entries->clear();
    });
    stream.send(reply.text, reply.outcome);
}

}  // namespace sluice::control

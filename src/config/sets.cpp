#include <fmt/format.h>

#include "sections.hpp"
#include "sluice/config/limits.hpp"
#include "sluice/config/values.hpp"
#include "sluice/text/names.hpp"

namespace sluice::config {
namespace {

[[noreturn]] void refuse_size(const YamlNode& value) {
    value.fail(fmt::format("the sets have more than the limit of {} entries", limits::set_entries));
}

/// The keys of a set that is written as a map.
struct SetKeys {
    explicit SetKeys(const YamlNode& map) {
        read_keys(map, "set",
                  {{"file", file},
                   {"optional", [&](const YamlNode& value) { is_optional = value.as(parse_bool); }},
                   {"dynamic", [&](const YamlNode& value) { is_dynamic = value.as(parse_bool); }},
                   {"max", max},
                   {"timeout", timeout}});
        if (is_dynamic) return;
        if (max || timeout)
            (max ? max : timeout)->fail("this goes with 'dynamic: true': add that, or remove this");
        if (!file) map.fail("a set is a list of addresses or ports, or has a 'file' or 'dynamic: true'");
    }

    const YamlNode *file{}, *max{}, *timeout{};
    bool is_optional = false, is_dynamic = false;
};

std::shared_ptr<const Set> read_file_set(const SetKeys& keys, Draft& draft) {
    const std::shared_ptr<const SetFile> file = draft.files.set(*keys.file);
    if (file->set.size() == 0 && !keys.is_optional)
        keys.file->fail(quote(keys.file->text()) +
                        " is empty, as after a failed download: fetch it again, or add 'optional: true'");
    std::ranges::copy(file->notices, std::back_inserter(draft.config.notices));
    return {file, &file->set};
}

DynamicSet read_dynamic_set(const SetKeys& keys, Draft& draft) {
    DynamicSet set;
    if (keys.max) set.max = keys.max->number("a number of entries", 1, limits::dynamic_entries);
    if (keys.timeout) set.timeout = keys.timeout->as(parse_timeout);
    if (!keys.file) return set;
    const std::shared_ptr<const SetEntries> file = draft.files.set_entries(*keys.file);
    std::ranges::copy(file->notices, std::back_inserter(draft.config.notices));
    set.initial = {file, &file->entries};
    if (set.initial->size() > set.max)
        keys.file->fail(fmt::format("{} has {} entries, and the set has room for {}: raise its 'max'",
                                    quote(keys.file->text()), set.initial->size(), set.max));
    return set;
}

bool looks_like_address(std::string_view text) {
    return text.find_first_of("./") != std::string_view::npos || std::ranges::count(text, ':') > 1;
}

std::shared_ptr<const Set> read_listed_set(const YamlNode& list, const Draft& draft) {
    if (list.is_null()) list.fail("the set has no value: list its addresses or ports, or write []");
    SetBuilder entries;
    for (const YamlNode* item : list.items()) {
        if (const auto other = named_set(*item, draft)) {
            entries.add(*other);
        } else if (looks_like_address(item->text())) {
            entries.add(item->as(parse_address_range));
        } else {
            entries.add(item->as(parse_port_range));
        }
        if (entries.size() > limits::set_entries) refuse_size(*item);
    }
    auto set = std::make_shared<const Set>(std::move(entries).build());
    if (set->has_addresses() && set->has_ports())
        list.fail("the set has both addresses and ports: make it two");
    return set;
}

}  // namespace

void read_sets(const YamlNode& section, Draft& draft) {
    if (section.kind != YamlNode::Kind::map && !section.is_null())
        section.fail("expected the sets' names here, as in 'web: [80, 443]'");
    std::size_t entries = 0;
    for (std::size_t i = 0; i < section.children.size(); i += 2) {
        const YamlNode& name = *section.children[i];
        const YamlNode& value = *section.children[i + 1];
        if (name.name().starts_with('$'))
            name.fail("leave out the '$' here: it is written where the set is used");
        const auto keys = value.kind == YamlNode::Kind::map ? std::optional<SetKeys>{value} : std::nullopt;
        if (keys && keys->is_dynamic) {
            draft.config.dynamic_sets.emplace(name.name(), read_dynamic_set(*keys, draft));
            continue;
        }
        auto set = keys ? read_file_set(*keys, draft) : read_listed_set(value, draft);
        entries += set->size();
        if (entries > limits::set_entries) refuse_size(value);
        draft.config.sets.emplace(name.name(), std::move(set));
    }
}

std::shared_ptr<const Set> named_set(const YamlNode& value, const Draft& draft) {
    if (!value.text().starts_with('$')) return nullptr;
    const std::string name = value.text().substr(1);
    if (const auto found = draft.config.sets.find(name); found != draft.config.sets.end())
        return found->second;
    if (draft.config.dynamic_sets.contains(name))
        value.fail(quote(name) + " is a dynamic set, which only the 'src' and 'dst' of a rule can name");
    std::vector<std::string_view> names;
    names.reserve(draft.config.sets.size() + draft.config.dynamic_sets.size());
    for (const auto& [known, set] : draft.config.sets) names.push_back(known);
    for (const auto& [known, set] : draft.config.dynamic_sets) names.push_back(known);
    value.fail(text::unknown_name("set", name, names) +
               "; list it under 'sets', above any set that includes it");
}

}  // namespace sluice::config

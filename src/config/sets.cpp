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

std::shared_ptr<const Set> read_file_set(const YamlNode& keys, Draft& draft) {
    const YamlNode* path = nullptr;
    bool optional = false;
    read_keys(
        keys, "set",
        {{"file", path}, {"optional", [&](const YamlNode& value) { optional = value.as(parse_bool); }}});
    if (!path) keys.fail("a set is a list of addresses or ports, or has a 'file'");
    const std::shared_ptr<const SetFile> file = draft.files.set(*path);
    if (file->set.size() == 0 && !optional)
        path->fail(quote(path->text()) +
                   " is empty, as after a failed download: fetch it again, or add 'optional: true'");
    std::ranges::copy(file->notices, std::back_inserter(draft.config.notices));
    return {file, &file->set};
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
        auto set =
            value.kind == YamlNode::Kind::map ? read_file_set(value, draft) : read_listed_set(value, draft);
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
    std::vector<std::string_view> names;
    names.reserve(draft.config.sets.size());
    for (const auto& [known, set] : draft.config.sets) names.push_back(known);
    value.fail(text::unknown_name("set", name, names) +
               "; list it under 'sets', above any set that includes it");
}

}  // namespace sluice::config

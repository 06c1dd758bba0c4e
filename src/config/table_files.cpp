#include "table_files.hpp"

#include <algorithm>

#include <fmt/format.h>

#include "sluice/config/limits.hpp"

namespace sluice::config {

void TableFiles::begin_load() {
    paths_ = {config_};
    present_.clear();
}

template <class File>
std::shared_ptr<const File> TableFiles::parse_once(const YamlNode& name,
                                                   std::shared_ptr<const File> Parsed::* kind,
                                                   File (*parse)(std::string, const std::string&)) {
    const auto path = enlist(name);
    for (Parsed& old : kept_) {
        if (old.*kind && old.path == path && is_current(name, old)) return present_.emplace_back(old).*kind;
    }
    auto [bytes, version] = read(name, path);
    Parsed fresh{.path = path, .version = version};
    fresh.*kind = std::make_shared<const File>(parse(std::move(bytes), path.string()));
    return present_.emplace_back(std::move(fresh)).*kind;
}

std::shared_ptr<const RuleFile> TableFiles::rules(const YamlNode& name) {
    return parse_once(name, &Parsed::rules, parse_rule_file);
}

std::shared_ptr<const SetFile> TableFiles::set(const YamlNode& name) {
    return parse_once(name, &Parsed::set, parse_set_file);
}

std::shared_ptr<const SetEntries> TableFiles::set_entries(const YamlNode& name) {
    return parse_once(name, &Parsed::set_entries, parse_set_entries);
}

std::shared_ptr<const RouteFile> TableFiles::routes(const YamlNode& name,
                                                    const std::shared_ptr<const InterfaceTable>& links,
                                                    const RouteDefaults& defaults) {
    const auto path = enlist(name);
    for (Parsed& old : kept_) {
        const bool same_meaning =
            old.routes && old.path == path && old.defaults == defaults && *old.links == *links;
        if (same_meaning && is_current(name, old)) return present_.emplace_back(old).routes;
    }
    auto [bytes, version] = read(name, path);
    auto parsed = std::make_shared<const RouteFile>(
        parse_route_file(std::move(bytes), path.string(), *links, defaults));
    // A new address on an interface seldom changes what the file means, and a table is slow to rebuild.
    for (const Parsed& old : kept_) {
        if (old.routes && *old.routes == *parsed) parsed = old.routes;
    }
    present_.push_back(
        {.path = path, .version = version, .routes = parsed, .links = links, .defaults = defaults});
    return parsed;
}

std::filesystem::path TableFiles::enlist(const YamlNode& name) {
    if (present_.size() == limits::files)
        name.fail(fmt::format("more than the limit of {} files", limits::files));
    auto path = resolve(name.name());
    if (std::ranges::find(paths_, path) == paths_.end()) paths_.push_back(path);
    return path;
}

bool TableFiles::is_current(const YamlNode& name, Parsed& parsed) const {
    return on_disk() && name.as([&](std::string_view) {
        return text::is_unchanged(parsed.path, limits::table_file_bytes, parsed.version);
    });
}

text::InputFile TableFiles::read(const YamlNode& name, const std::filesystem::path& path) const {
    if (on_disk())
        return name.as([&](std::string_view) { return text::read_input(path, limits::table_file_bytes); });
    const auto found = contents_->find(name.text());
    if (found == contents_->end()) name.fail(quote(name.text()) + " is not among the files given");
    return {.bytes = found->second};
}

}  // namespace sluice::config

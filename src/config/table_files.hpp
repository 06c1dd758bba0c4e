#pragma once

#include <filesystem>
#include <memory>
#include <vector>

#include "sluice/config/loader.hpp"
#include "sluice/config/route_file.hpp"
#include "sluice/config/rule_file.hpp"
#include "sluice/config/set_file.hpp"
#include "sluice/text/input_file.hpp"
#include "yaml_node.hpp"

namespace sluice::config {

/// The rule, route and set files that a config names. One that means what it did in the last good load is not
/// parsed again, and gives the same pointer.
class TableFiles {
public:
    /// With `contents`, which must outlive this, files come from there and not from the disk.
    explicit TableFiles(std::filesystem::path config, const FileContents* contents = nullptr)
        : config_(std::move(config)), contents_(contents) {}

    void begin_load();
    /// Ends a good load, and forgets the files that it did not name.
    void commit_load() { kept_ = std::move(present_); }

    std::shared_ptr<const RuleFile> rules(const YamlNode& name);
    std::shared_ptr<const SetFile> set(const YamlNode& name);
    std::shared_ptr<const SetEntries> set_entries(const YamlNode& name);
    std::shared_ptr<const RouteFile> routes(const YamlNode& name,
                                            const std::shared_ptr<const InterfaceTable>& links,
                                            const RouteDefaults& defaults);

    /// A path as the config gives it, made relative to the config's folder.
    [[nodiscard]] std::filesystem::path resolve(const std::string& path) const {
        return config_.parent_path() / path;
    }
    /// The config, and each file that this load has named so far.
    [[nodiscard]] const std::vector<std::filesystem::path>& paths() const { return paths_; }
    [[nodiscard]] bool on_disk() const { return contents_ == nullptr; }

private:
    struct Parsed {
        std::filesystem::path path;
        text::FileVersion version;
        std::shared_ptr<const RuleFile> rules;
        std::shared_ptr<const SetFile> set;
        std::shared_ptr<const SetEntries> set_entries;
        std::shared_ptr<const RouteFile> routes;
        std::shared_ptr<const InterfaceTable> links;
        RouteDefaults defaults;
    };

    /// For a file whose meaning depends on nothing else.
    template <class File>
    std::shared_ptr<const File> parse_once(const YamlNode& name, std::shared_ptr<const File> Parsed::* kind,
                                           File (*parse)(std::string, const std::string&));
    std::filesystem::path enlist(const YamlNode& name);
    bool is_current(const YamlNode& name, Parsed& parsed) const;
    [[nodiscard]] text::InputFile read(const YamlNode& name, const std::filesystem::path& path) const;

    std::filesystem::path config_;
    const FileContents* contents_;
    std::vector<std::filesystem::path> paths_;
    std::vector<Parsed> present_;
    std::vector<Parsed> kept_;
};

}  // namespace sluice::config

#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "node.hpp"
#include "sluice/config/config.hpp"
#include "sluice/config/links.hpp"
#include "table_files.hpp"

/// A reader for each section of the config. All throw InputError.
namespace sluice::config {

/// A file that the router will write, and the value that names it.
struct Output {
    std::filesystem::path path;
    const Node* named_by;
};

/// What the sections of one load share.
struct Draft {
    Config config;
    TableFiles& files;
    std::shared_ptr<const Links> links;           ///< Set once the interfaces are read.
    std::vector<std::filesystem::path> captures;  ///< Those that devices read.
    std::vector<Output> outputs;

    void notice(const Node& node, const std::string& remark) {
        config.notices.push_back(node.notice(remark));
    }
};

/// An item of `rules`: one rule, or a file and what all its rules share.
struct RuleEntry {
    Rule rule;
    bool named = false;  ///< Whether the user chose the name; otherwise it may yet need a suffix.
    std::shared_ptr<const RuleFile> file;

    bool operator==(const RuleEntry&) const = default;
};

Device read_device(const Node& value, Draft& draft);
void read_interfaces(const Node& section, Draft& draft);
void read_neighbors(const Node& section, Draft& draft);
void read_routes(const Node& section, Draft& draft);
std::vector<RuleEntry> read_rules(const Node& section, Draft& draft);
void read_cache(const Node& section, Draft& draft);
void read_lcores(const Node& section, Draft& draft);
void read_inspect(const Node& section, Draft& draft);
void read_stats(const Node& section, Draft& draft);
void read_control(const Node& section, Draft& draft);

packet::InterfaceId read_interface_name(const Node& value, const Links& links);
/// The gateways under `via`, on the interface that `dev` names if it is given.
std::vector<OnLink> read_gateways(const Node& via, const Node* dev, const Links& links);

/// The entries' rules in order, each with a name of its own, checked against the limits.
std::vector<Rule> list_rules(const std::vector<RuleEntry>& entries);

}  // namespace sluice::config

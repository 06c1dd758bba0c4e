#pragma once

#include <memory>
#include <optional>
#include <set>
#include <vector>

#include "sluice/config/config.hpp"
#include "sluice/config/interface_table.hpp"
#include "sluice/config/limits.hpp"
#include "table_files.hpp"
#include "yaml_node.hpp"

/// A reader for each section of the config. All throw InputError.
namespace sluice::config {

/// A file that the router will write, and the value that names it.
struct Output {
    std::filesystem::path path;
    const YamlNode* named_by;
};

/// What the sections of one load share.
struct Draft {
    Config config;
    TableFiles& files;
    std::span<const Interface> in_force;          ///< See Loader::load().
    std::shared_ptr<const InterfaceTable> links;  ///< Set by the interfaces, and extended by the routes.
    std::vector<std::filesystem::path> captures;  ///< Those that devices read.
    std::vector<Output> outputs;
    const YamlNode* cache_verify = nullptr;
    std::set<std::string> idle_wildcards;  ///< Those that have had their notice for matching no interface.
    std::size_t rule_count = 0;
    std::size_t listed_values = 0;
    bool has_flags_column = false;  ///< Whether a rule file has had its notice for that.

    void notice(const YamlNode& node, const std::string& remark) {
        config.notices.push_back(node.notice(remark));
    }
    /// Adds values that rules list, and refuses those past the limit.
    void count_values(std::size_t count, const YamlNode& node) {
        listed_values += count;
        if (listed_values <= limits::listed_values) return;
        node.fail("the rules list more than the limit of " + std::to_string(limits::listed_values) +
                  " values: put long lists under 'sets', where rules share them");
    }
};

/// An item of `rules`: one rule, or a file and what all its rules share.
struct RuleEntry {
    Rule rule;
    bool named = false;  ///< Whether the user chose the name; otherwise it may yet need a suffix.
    std::shared_ptr<const RuleFile> file;

    bool operator==(const RuleEntry&) const = default;
};

Device read_device(const YamlNode& value, Draft& draft);
Device read_bond(const YamlNode& members, const YamlNode* mode, Draft& draft);
/// Throws unless each interface can have its device in the `kernel:` namespace.
void check_linux_names(const Config& config);
void read_interfaces(const YamlNode& section, Draft& draft);
void read_neighbors(const YamlNode& section, Draft& draft);
void read_routes(const YamlNode& section, Draft& draft);
void read_sets(const YamlNode& section, Draft& draft);
/// The main list and then each chain's rules. Either section may be null.
std::vector<RuleEntry> read_rules_and_chains(const YamlNode* rules, const YamlNode* chains, Draft& draft);
void read_nat(const YamlNode& section, Draft& draft);
void read_conntrack(const YamlNode& section, Draft& draft);
void read_cache(const YamlNode& section, Draft& draft);
void read_lcores(const YamlNode& section, Draft& draft);
void read_inspect(const YamlNode& section, Draft& draft);
void read_stats(const YamlNode& section, Draft& draft);
void read_sflow(const YamlNode& section, Draft& draft);
void read_kernel(const YamlNode& section, Draft& draft);
void read_control(const YamlNode& section, Draft& draft);

/// One item of the main list, or of `chain`.
RuleEntry read_rule(const YamlNode& node, const std::string& chain, Draft& draft);
/// The set that `value` names if it is `$NAME`, and else null.
std::shared_ptr<const Set> named_set(const YamlNode& value, const Draft& draft);
packet::InterfaceId read_interface_name(const YamlNode& value, const InterfaceTable& links);
/// Reads a rule's `via`, and the keys `dev` and `fallback`, each of which may be null.
void read_rule_via(const YamlNode& via, const YamlNode* dev, const YamlNode* fallback, Rule& rule,
                   Draft& draft);

/// The entries' rules in order, each with a name of its own, checked against the limits.
std::vector<Rule> list_rules(const std::vector<RuleEntry>& entries);

}  // namespace sluice::config

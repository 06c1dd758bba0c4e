#include <map>

#include <fmt/format.h>

#include "sections.hpp"
#include "sluice/config/limits.hpp"
#include "sluice/text/names.hpp"

namespace sluice::config {
namespace {

/// Refuses jumps that lead nowhere, in a loop, too deep, or through too many chains.
class JumpCheck {
public:
    void add_chain(const std::string& name) { chains_[name]; }
    void add_jump(const RuleEntry& entry) { chains_[entry.rule.chain].jumps.push_back(&entry); }

    /// Checks `name` and all that it reaches.
    void visit(const std::string& name, std::size_t depth = 0) {
        Chain& chain = chains_[name];
        if (chain.visited) return;
        chain.visited = chain.open = true;
        for (const RuleEntry* entry : chain.jumps) {
            const Rule& rule = entry->rule;
            const Chain& target = target_of(rule);
            if (depth < limits::chain_depth) visit(rule.jump, depth + 1);
            chain.height = std::max(chain.height, target.height + 1);
            if (depth + chain.height > limits::chain_depth)
                throw InputError(rule.where, fmt::format("chains nest deeper here than the limit of {}",
                                                         limits::chain_depth));
            chain.jumps_taken += (entry->file ? entry->file->filters.size() : 1) * (target.jumps_taken + 1);
            if (chain.jumps_taken > limits::jumps) {
                throw InputError(rule.where,
                                 fmt::format("one packet could take more than the limit of {} jumps: "
                                             "jump to each chain from fewer places",
                                             limits::jumps));
            }
        }
        chain.open = false;
    }

    [[nodiscard]] bool was_visited(const std::string& name) const { return chains_.at(name).visited; }

private:
    struct Chain {
        std::vector<const RuleEntry*> jumps;
        std::size_t height = 0;
        std::size_t jumps_taken = 0;
        bool visited = false;
        bool open = false;  ///< It is on the way to the chain that is being checked.
    };

    [[nodiscard]] const Chain& target_of(const Rule& rule) const {
        const auto found = chains_.find(rule.jump);
        if (found == chains_.end()) {
            std::vector<std::string_view> names;
            for (const auto& [name, chain] : chains_)
                if (!name.empty()) names.push_back(name);
            throw InputError(rule.where,
                             text::unknown_name("chain", rule.jump, names) + "; list it under 'chains'");
        }
        if (!found->second.open) return found->second;
        throw InputError(
            rule.where,
            fmt::format("this jump makes a loop, since chain {} leads here: remove one of the jumps",
                        quote(rule.jump)));
    }

    std::map<std::string, Chain> chains_;  ///< The main list has no name.
};

void read_list(const YamlNode& list, const std::string& chain, Draft& draft,
               std::vector<RuleEntry>& entries) {
    for (const YamlNode* node : list.items()) {
        const RuleEntry& entry = entries.emplace_back(read_rule(*node, chain, draft));
        draft.rule_count += entry.file ? entry.file->filters.size() : 1;
        if (draft.rule_count > limits::rules)
            node->fail(fmt::format("more than the limit of {} rules", limits::rules));
    }
}

}  // namespace

std::vector<RuleEntry> read_rules_and_chains(const YamlNode* rules, const YamlNode* chains, Draft& draft) {
    std::vector<RuleEntry> entries;
    if (rules) read_list(*rules, "", draft, entries);
    if (chains && chains->kind != YamlNode::Kind::map && !chains->is_null())
        chains->fail("expected the chains' names here, each with a list of rules");
    std::vector<const YamlNode*> names;
    JumpCheck check;
    for (std::size_t i = 0; chains && i < chains->children.size(); i += 2) {
        const YamlNode& name = *names.emplace_back(chains->children[i]);
        if (names.size() > limits::chains)
            name.fail(fmt::format("more than the limit of {} chains", limits::chains));
        check.add_chain(name.name());
        read_list(*chains->children[i + 1], name.name(), draft, entries);
    }
    for (const RuleEntry& entry : entries)
        if (entry.rule.action == Action::jump) check.add_jump(entry);

    check.visit("");
    for (const YamlNode* name : names) {
        if (!check.was_visited(name->scalar))
            draft.notice(*name,
                         "no packet reaches chain " + quote(name->scalar) + ": jump to it, or remove it");
    }
    for (const YamlNode* name : names) check.visit(name->scalar);
    return entries;
}

}  // namespace sluice::config

#pragma once

#include <map>

#include "sections.hpp"

namespace sluice::config {

/// Reads the keys of a map that are rule fields.
class MatchKeys {
public:
    /// Adds a Key for each field. This must stay where it is until they are read.
    void declare(std::vector<Key>& known);

    /// The field's value, or null if the map lacks it.
    [[nodiscard]] const YamlNode* operator[](std::string_view field) const {
        const auto found = values_.find(field);
        return found == values_.end() ? nullptr : found->second;
    }

    /// Moves each of `src` and `dst` that names a dynamic set into the rule's `set_tests`. Call it before
    /// read().
    void take_set_tests(Rule& rule, bool negated, Draft& draft);
    [[nodiscard]] Match read(Draft& draft) const;

private:
    std::map<std::string_view, const YamlNode*> values_;
};

/// The fields under `not`. Given a `rule`, it also takes dynamic sets and `over_connections`, and adds those
/// to the rule.
Match read_excluded(const YamlNode& map, Draft& draft, Rule* rule = nullptr);

/// Whether `src` and `dst` leave room for packets of a family. A set may gain either with its next download.
bool can_match(const Match& match, packet::Family family);

/// Refuses fields that no packet has together, and gives a notice for a listed protocol that they rule out.
void check_fields(const Match& match, const MatchKeys& keys, const YamlNode* payload, Draft& draft);

}  // namespace sluice::config

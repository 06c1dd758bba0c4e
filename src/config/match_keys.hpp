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

    [[nodiscard]] Match read(Draft& draft) const;

private:
    std::map<std::string_view, const YamlNode*> values_;
};

/// The value of `not`.
Match read_excluded(const YamlNode& map, Draft& draft);

/// Whether `src` and `dst` leave room for packets of a family. A set may gain either with its next download.
bool can_match(const Match& match, packet::Family family);

/// Refuses fields that no packet has together, and gives a notice for a listed protocol that they rule out.
void check_fields(const Match& match, const MatchKeys& keys, const YamlNode* payload, Draft& draft);

}  // namespace sluice::config

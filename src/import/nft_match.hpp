#pragma once

#include <set>

#include <nlohmann/json.hpp>

#include "conditions.hpp"

namespace sluice::import {

using Json = nlohmann::json;

/// A string without its quotes, and any other value as JSON.
std::string text_of(const Json& value);
/// The name and the value of an object with one member, which is how nftables writes most things.
std::pair<std::string, const Json&> only_member(const Json& object);
config::AddressRange addresses_in(const Json& value);
/// An element of a set without its timeout, counter and comment.
const Json& without_notes(const Json& element);
/// What an expression reads, in nftables' words, such as "meta mark".
std::string expression_name(const Json& left);

/// Reads the tests in the rules of one nftables table. It throws InputError, or Json::exception where the
/// JSON is not as nft writes it.
class NftMatches {
public:
    /// `set` is a set or a map, and must outlive this.
    void add_set(const Json& set) { sets_[set.at("name").get<std::string>()] = &set; }

    void add_limit(const Json& limit) { limits_[limit.at("name").get<std::string>()] = &limit; }
    /// Call this for each `set` statement of the table, before any rule is read.
    void note_update(const Json& update);

    /// The definition of the set that `reference` names as `@NAME`.
    [[nodiscard]] const Json& set_named(const Json& reference) const;
    [[nodiscard]] const Json& limit_named(const Json& name) const;
    /// The dynamic set that a `set` statement adds to.
    [[nodiscard]] Values dynamic_set_for(const Json& update) const;
    /// The limit or `ct count` that each element gets from a `set` statement, or null.
    [[nodiscard]] const Json* meter_of(const Json& update) const;

    struct Subject {
        Field field{};
        Cases scope = always;  ///< The packets that have the field.
        packet::Family family{};
    };
    /// The field that the left side of a test reads.
    Subject subject_of(const Json& left);

    /// The packets that a `match` statement passes.
    Cases read(const Json& match);
    /// Each value of a `map` or `vmap`, with the packets that look it up.
    std::vector<std::pair<Json, Cases>> read_map(const Json& map);

    /// Small changes in the meaning of the tests that were read. The caller clears it.
    std::set<std::string> caveats;
    /// Whether a test reads ports with `th`, which names no protocol. The caller clears it.
    bool reads_any_ports = false;

private:
    [[nodiscard]] std::uint64_t timeout_for(const Json& update) const;
    /// The elements of a set. Any other value is its own only element.
    std::vector<const Json*> elements_of(const Json& right);
    Values values_in(const Subject& subject, const Json& right);
    /// The packets that have all that `left` reads.
    Cases scope_of(const Json& left);
    /// The packets in that scope in which `left` is an element of `right`.
    Cases among(const Json& left, const Json& right);

    std::map<std::string, const Json*, std::less<>> sets_, limits_;
    /// The sets that rules fill, by `@NAME`. The value is null for a set of meters.
    std::map<std::string, Values> dynamic_sets_;
    std::map<std::string, Values> named_values_;
};

}  // namespace sluice::import

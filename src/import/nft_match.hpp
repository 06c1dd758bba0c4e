#pragma once

#include <set>

#include <nlohmann/json.hpp>

#include "conditions.hpp"

namespace sluice::import {

using Json = nlohmann::json;

/// A string as it is, and anything else as JSON.
std::string text_of(const Json& value);
/// The name and the value of an object with one member, which is how nftables writes most things.
std::pair<std::string, const Json&> only_member(const Json& object);
config::AddressRange addresses_in(const Json& value);

/// Reads the tests in the rules of one nftables table. It throws InputError, or Json::exception where the
/// JSON is not as nft writes it.
class NftMatches {
public:
    /// `set` is a set or a map, and must outlive this.
    void add_set(const Json& set) { sets_[set.at("name").get<std::string>()] = &set; }

    /// The packets that a `match` statement passes.
    Cases read(const Json& match);
    /// Each value of a `map` or `vmap`, with the packets that look it up.
    std::vector<std::pair<Json, Cases>> read_map(const Json& map);

    /// How the tests mean a little more or less than they did. The caller clears it.
    std::set<std::string> caveats;
    /// Whether a test reads ports with `th`, which names no protocol. The caller clears it.
    bool reads_any_ports = false;

private:
    struct Subject;

    Subject subject_of(const Json& left);
    /// The elements of a set, or the one value.
    std::vector<const Json*> elements_of(const Json& right);
    Values values_in(const Subject& subject, const Json& right);
    /// The packets that have all that `left` reads.
    Cases scope_of(const Json& left);
    /// Of those, the ones where `left` is among `right`.
    Cases among(const Json& left, const Json& right);

    std::map<std::string, const Json*, std::less<>> sets_;
    std::map<std::string, Values> named_values_;
};

}  // namespace sluice::import

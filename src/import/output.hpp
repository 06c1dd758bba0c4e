#pragma once

#include <deque>
#include <set>

#include "firewall.hpp"

namespace sluice::import {

/// The keys of one rule or `nat` entry, with their values in YAML.
using Keys = std::vector<std::pair<std::string, std::string>>;
/// The lines of `rules`, of `nat` or of a chain, without their indentation.
using Lines = std::vector<std::string>;

/// `text` as one YAML value, whatever it holds.
std::string yaml_text(std::string_view text);

/// The config that is being written, and what its user must be told.
class Output {
public:
    Lines rules, nat;
    bool default_drops = false;

    /// Returns the name that it got, which no other chain has, and its lines.
    std::pair<std::string, Lines&> add_chain(const std::string& name);

    struct Spelling {
        std::optional<packet::Family> family;  ///< Of all packets that get to the rule.
        bool before_nat = false;
    };
    /// Throws Unsupported.
    Keys keys_of(Conditions conditions, Spelling spelling);

    /// Adds a rule that stands for `rule` of `chain`, or for a part of it.
    void add(Lines& lines, const Chain& chain, const Rule& rule, const Keys& keys);
    /// Adds a rule that the firewall had no line for.
    void add(Lines& lines, const std::string& name, const Keys& keys);
    /// Says once how the meaning of `rule` changes.
    void warn(const Rule& rule, const std::string& caveat);
    void warn_of_caveats(const Rule& rule);
    void omit(Lines& lines, const Rule& rule, const std::string& problem, const std::string& consequence);
    void pass_over(Lines& lines, const Rule& rule);

    /// Throws InputError if no config could hold the result.
    Imported finish(const Firewall& firewall) &&;

private:
    /// Hands out names that differ.
    class Names {
    public:
        std::string unique(std::string_view wanted);

    private:
        std::map<std::string, std::size_t> uses_;
    };

    std::string write(Field field, std::span<const Values> lists, packet::Family family);
    void push(Lines& lines, std::string line);

    Names rule_names_, chain_names_, set_names_;
    std::deque<std::pair<std::string, Lines>> chains_;
    std::map<Values, std::string> set_of_;
    std::string sets_;
    std::set<std::string> interfaces_;
    std::size_t bytes_ = 0;
    std::map<const Origin*, std::pair<std::uint32_t, Omission>> omissions_;  ///< With their order.
    std::set<const Rule*> with_limit_;
    std::set<std::pair<const Origin*, std::string>> warned_;
    std::vector<std::string> caveats_;
};

/// These two fill an Output. They throw InputError.
void write_nat(const Firewall& firewall, Output& output);
void write_filter(const Firewall& firewall, bool has_nat, Output& output);

}  // namespace sluice::import

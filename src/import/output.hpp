#pragma once

#include "lines.hpp"
#include "report.hpp"

namespace sluice::import {

/// `text` as one YAML value, whatever it holds.
std::string yaml_text(std::string_view text);

/// The config that is being written, and what its user must be told.
class Output {
public:
    Output(const Firewall& firewall, Reach& reach) : firewall_(firewall), reach_(reach) {}

    Lines rules, nat;
    bool default_drops = false;

    /// The chain gets `name`, with a number if another chain has that.
    WrittenChain& add_chain(const std::string& name);

    struct Spelling {
        std::optional<packet::Family> family;  ///< Of all packets that get to the rule.
        bool before_nat = false;
    };
    /// A line with the tests of `conditions`, and the name and the limit of `rule`. Throws Unsupported.
    Line line_for(const Rule& rule, Conditions conditions, Spelling spelling);
    /// The name of a named set, which is now written to the config.
    std::string name_of_set(const Values& set, Field field, packet::Family family);

    /// Adds a line that stands for `rule`, or for a part of it.
    void add(Lines& lines, const Rule& rule, Line line);
    void warn(const Rule& rule, const std::string& caveat) { caveats_.add(rule, caveat); }
    void warn_of_caveats(const Rule& rule);

    /// A rule that a config cannot express.
    struct Skipped {
        const BaseChain& base;
        const Chain& chain;
        const Rule& rule;
        std::string problem;
        Consequence consequence;
    };
    /// Leaves the rule as a comment, and returns true. The import is refused for it unless it only logs or
    /// counts. If none of `packets` can reach it, it gets only a warning, and the result is false.
    bool skip(Lines& lines, const Skipped& skipped, const Cases& packets);

    /// Throws InputError if no config could hold the result.
    Imported finish() &&;

private:
    /// Hands out names that differ.
    class Names {
    public:
        std::string unique(std::string_view wanted);

    private:
        std::map<std::string, std::size_t> uses_;
    };

    std::string write(Field field, std::span<const Values> lists, packet::Family family);
    std::string yaml_of(const Lines& lines, std::string_view indent);
    void push(Lines& lines, Line line);
    void note_sets_filled_by_host(std::vector<std::string>& notices) const;

    const Firewall& firewall_;
    Reach& reach_;
    Names rule_names_, chain_names_, set_names_;
    std::list<WrittenChain> chains_;
    std::map<Values, std::string> set_of_;
    std::string sets_;
    std::set<std::string> interfaces_;
    std::size_t bytes_ = 0;
    std::set<const Rule*> with_limit_;
    std::set<std::string> limit_names_;
    Report omissions_, caveats_;
};

/// These two fill an Output. They throw InputError.
void write_nat(const Firewall& firewall, Output& output);
void write_filter(const Firewall& firewall, Reach& reach, Output& output);

}  // namespace sluice::import

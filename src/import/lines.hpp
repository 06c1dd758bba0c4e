#pragma once

#include <list>
#include <string>
#include <vector>

/// The rules of the config that is being written.
namespace sluice::import {

/// Keys of a rule or `nat` entry, with their values in YAML.
using Keys = std::vector<std::pair<std::string, std::string>>;

/// A rule, a `nat` entry, or with `remark` a comment.
struct Line {
    std::string name;  ///< If this is empty, the config names the rule after its keys.
    Keys match;
    Keys limit;    ///< Tests that keep state, and so cannot be repeated, copied or dropped.
    Keys effects;  ///< All that it does besides `action` and `jump`.
    std::string action;
    std::string jump;  ///< A chain's name. In a comment, the chain that the skipped rule entered.
    std::string remark;
};
using Lines = std::vector<Line>;

struct WrittenChain {
    std::string name;
    Lines lines;
};

/// Removes the rules and chains that cannot affect a packet, and replaces a jump to a chain of one rule by
/// that rule.
void tidy(Lines& rules, std::list<WrittenChain>& chains);

}  // namespace sluice::import

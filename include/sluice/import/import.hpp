#pragma once

#include <span>
#include <string>
#include <vector>

/// Turning a Linux firewall into the rules of a config.
namespace sluice::import {

namespace limits {
inline constexpr std::size_t file_bytes = 64 << 20;
inline constexpr std::size_t json_depth = 64;
inline constexpr std::size_t word_bytes = 4096;
inline constexpr std::size_t cases = 65'536;  ///< The rules that one rule may turn into.
}  // namespace limits

/// The output of iptables-save, ip6tables-save or `nft -j list ruleset`.
struct Dump {
    std::string file;
    std::string text;
};

/// The rules that cannot be carried over because of one feature.
struct Omission {
    std::string problem;      ///< The feature, with the place of its first rule and the number of the others.
    std::string consequence;  ///< Such as "without these rules, more traffic passes".
};

struct Imported {
    std::string yaml;  ///< Each omitted rule is a comment in it.
    std::vector<Omission> omissions;
    std::vector<std::string> notices;
};

/// The dumps are parts of one router's firewall. Throws InputError.
Imported import_firewall(std::span<const Dump> dumps);

}  // namespace sluice::import

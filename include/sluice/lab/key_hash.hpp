#pragma once

#include <array>
#include <string_view>
#include <vector>

#include "sluice/packet/hash.hpp"

namespace sluice::lab {

/// The hashes that `sim` offers. The router has no MD5 or SHA-1.
enum class KeyHash : std::uint8_t { crc32c, rss, xor_fold, md5, sha1 };
inline constexpr std::array<std::string_view, 5> hash_names = {"crc32c", "rss", "xor", "md5", "sha1"};

/// Hashes each key. MD5 and SHA-1 cover the 5-tuple's 13 or 37 bytes, and are truncated to 32 bits.
std::vector<packet::FlowHash> hash_keys(KeyHash kind, const std::vector<packet::FlowKey>& keys);

}  // namespace sluice::lab

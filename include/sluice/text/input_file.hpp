#pragma once

#include <array>
#include <chrono>
#include <cstdint>
#include <filesystem>
#include <string>

namespace sluice::text {

/// How long a pipe may give nothing before reading it fails.
inline constexpr std::chrono::seconds pipe_timeout{3};

/// Identifies a file's contents at the time that it was read.
struct FileVersion {
    struct Stamp {
        std::uint64_t device = 0;
        std::uint64_t inode = 0;
        std::uint64_t size = 0;
        std::array<std::int64_t, 4> times{};

        bool operator==(const Stamp&) const = default;
    };

    Stamp stamp;
    /// True if the file was old enough that any later write must change its stamp. File times are coarse, so
    /// a file that was just written can be rewritten without a change of stamp.
    bool settled = false;
    std::size_t digest = 0;
};

struct InputFile {
    std::string bytes;
    FileVersion version;
};

/// Reads a regular file or a pipe of at most `limit` bytes. Throws InputError.
InputFile read_input(const std::filesystem::path& path, std::size_t limit);

/// Whether the file's contents are still those of `version`, which this also updates. It reads the file only
/// if the stamp is inconclusive.
bool is_unchanged(const std::filesystem::path& path, std::size_t limit, FileVersion& version);

}  // namespace sluice::text

#include "sluice/trace/output_file.hpp"

#include <cerrno>
#include <filesystem>
#include <optional>

#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include "sluice/text/input_error.hpp"

namespace sluice::trace {
namespace {

/// A file that exists is its inode; one that does not is its folder's inode and a name.
struct FileIdentity {
    dev_t device;
    ino_t inode;
    std::string name;

    bool operator==(const FileIdentity&) const = default;
};

std::optional<FileIdentity> identify_missing(std::filesystem::path path) {
    constexpr unsigned max_links = 40;
    std::error_code error;
    for (unsigned links = 0; links < max_links && std::filesystem::is_symlink(path, error); ++links) {
        path = path.parent_path() / std::filesystem::read_symlink(path, error);
    }
    struct stat folder{};
    if (::stat((path.parent_path() / ".").c_str(), &folder) != 0) return std::nullopt;
    return FileIdentity{folder.st_dev, folder.st_ino, path.filename()};
}

/// Nothing for what can be shared without harm, such as /dev/null, a terminal or a socket.
std::optional<FileIdentity> identify(const std::string& path, int standard_stream) {
    if (path.empty()) return std::nullopt;
    struct stat status{};
    if ((path == "-" ? ::fstat(standard_stream, &status) : ::stat(path.c_str(), &status)) != 0) {
        return identify_missing(path);
    }
    if (S_ISCHR(status.st_mode) || S_ISSOCK(status.st_mode)) return std::nullopt;
    return FileIdentity{status.st_dev, status.st_ino, {}};
}

}  // namespace

OutputFile::OutputFile(const std::string& path)
    : name_(path == "-" ? "standard output" : path),
      file_(path == "-" ? ::fdopen(::dup(STDOUT_FILENO), "w") : std::fopen(path.c_str(), "we")) {
    if (!file_) throw InputError({name_}, fmt::format("cannot write it: {}", std::strerror(errno)));
}

void OutputFile::write(packet::Bytes bytes) {
    if (!bytes.empty() && ::fwrite_unlocked(bytes.data(), 1, bytes.size(), file_.get()) != bytes.size())
        fail();
}

void OutputFile::write(std::string_view text) {
    write({reinterpret_cast<const std::uint8_t*>(text.data()), text.size()});
}

void OutputFile::flush() {
    if (std::fflush(file_.get()) != 0) fail();
}

void OutputFile::close() {
    if (file_ && std::fclose(file_.release()) != 0) fail();
}

void OutputFile::fail() const {
    throw std::runtime_error(
        fmt::format("{}: cannot write it, so it is incomplete: {}", name_, std::strerror(errno)));
}

void refuse_overwriting(const std::vector<std::string>& inputs, const std::vector<std::string>& outputs) {
    for (auto output = outputs.begin(); output != outputs.end(); ++output) {
        const auto identity = identify(*output, STDOUT_FILENO);
        if (!identity) continue;
        const auto refuse = [&](const char* role, const std::string& other) {
            throw InputError({*output}, fmt::format("this output is the same file as the {} '{}'; "
                                                    "choose another name",
                                                    role, other));
        };
        for (const std::string& input : inputs) {
            if (identify(input, STDIN_FILENO) == identity) refuse("input", input);
        }
        for (auto earlier = outputs.begin(); earlier != output; ++earlier) {
            if (identify(*earlier, STDOUT_FILENO) == identity) refuse("output", *earlier);
        }
    }
}

}  // namespace sluice::trace

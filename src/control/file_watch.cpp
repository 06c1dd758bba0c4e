#include "sluice/control/file_watch.hpp"

#include <algorithm>
#include <csignal>
#include <utility>

#include <fcntl.h>
#include <sys/stat.h>

#include "sluice/os/file_descriptor.hpp"

namespace sluice::control {
namespace {

std::chrono::nanoseconds since_epoch(const timespec& time) {
    return std::chrono::seconds{time.tv_sec} + std::chrono::nanoseconds{time.tv_nsec};
}

/// The clock that files are stamped by.
std::chrono::nanoseconds file_clock_now() {
    timespec now{};
    ::clock_gettime(CLOCK_REALTIME_COARSE, &now);
    return since_epoch(now);
}

/// A half-written rule file is often valid, so it must not be read. The kernel refuses a read lease while a
/// writer has the file open, though it tells only the file's owner and root.
bool is_being_written(const std::filesystem::path& path) {
    const os::FileDescriptor file{::open(path.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC)};
    // A writer that comes during the lease raises a signal, so choose one that is ignored.
    return file && ::fcntl(file.get(), F_SETSIG, SIGURG) == 0 &&
           ::fcntl(file.get(), F_SETLEASE, F_RDLCK) != 0 && errno == EAGAIN;
}

}  // namespace

std::optional<FileWatch::Stamp> FileWatch::stamp_of(const std::filesystem::path& path) {
    struct stat status{};
    if (::stat(path.c_str(), &status) != 0 || !S_ISREG(status.st_mode)) return std::nullopt;
    return Stamp{status.st_dev, status.st_ino, status.st_size, since_epoch(status.st_ctim)};
}

FileWatch::Stamps FileWatch::current_stamps() const {
    Stamps now = read_;
    for (auto& [path, stamp] : now) stamp = stamp_of(path);
    return now;
}

void FileWatch::begin_reading() {
    began_ = file_clock_now();
    read_ = current_stamps();
}

void FileWatch::end_reading(const std::vector<std::filesystem::path>& files) {
    Stamps read;
    for (const std::filesystem::path& path : files) {
        const auto known = read_.find(path);
        std::optional<Stamp> stamp = known != read_.end() ? known->second : stamp_of(path);
        // A newly named file had no stamp before it was read. If it has changed since the reading began,
        // it counts as unread.
        if (known == read_.end() && stamp && stamp->changed > began_) stamp.reset();
        read.emplace(path, stamp);
    }
    seen_ = Stamps{read};
    read_ = std::move(read);
}

bool FileWatch::saved() {
    const Stamps before = std::exchange(seen_, current_stamps());
    return seen_ != read_ && seen_ == before && std::ranges::none_of(seen_, [](auto& file) {
               return file.second && is_being_written(file.first);
           });
}

}  // namespace sluice::control

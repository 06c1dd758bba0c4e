#include "sluice/kernel/netns.hpp"

#include <future>

#include <fcntl.h>
#include <fmt/format.h>
#include <linux/nsfs.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/stat.h>

#include "sluice/text/printable.hpp"

namespace sluice::kernel {
namespace {

constexpr const char* own_netns = "/proc/thread-self/ns/net";

std::system_error refusal(const char* step, const std::string& name) {
    return os::last_error(fmt::format("kernel: cannot {} the network namespace {}{}", step, name,
                                      errno == EPERM || errno == EACCES
                                          ? ", which needs CAP_SYS_ADMIN (under systemd, start sluice@NAME)"
                                          : ""));
}

os::FileDescriptor open_netns(const std::filesystem::path& path) {
    os::FileDescriptor file{::open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK)};
    if (file && ::ioctl(file.get(), NS_GET_NSTYPE) != CLONE_NEWNET)
        return errno = EINVAL, os::FileDescriptor{};
    return file;
}

bool are_the_same(const os::FileDescriptor& one, const os::FileDescriptor& other) {
    struct stat first{}, second{};
    return ::fstat(one.get(), &first) == 0 && ::fstat(other.get(), &second) == 0 &&
           first.st_ino == second.st_ino;
}

/// The folder becomes a shared mount, so that other mount namespaces see what is added to it.
bool create_netns(const std::filesystem::path& path) {
    const std::filesystem::path folder = path.parent_path();
    const auto share = [&] { return ::mount("", folder.c_str(), "none", MS_SHARED | MS_REC, nullptr) == 0; };
    if (::unshare(CLONE_NEWNET) != 0) return false;
    ::mkdir(folder.c_str(), 0755);
    return (share() ||
            (::mount(folder.c_str(), folder.c_str(), "none", MS_BIND | MS_REC, nullptr) == 0 && share())) &&
           os::FileDescriptor{::open(path.c_str(), O_RDONLY | O_CREAT | O_CLOEXEC, 0)} &&
           ::mount(own_netns, path.c_str(), "none", MS_BIND, nullptr) == 0;
}

}  // namespace

Netns::Netns(const config::Kernel& settings)
    : path_(settings.netns), name_(printable(settings.netns.native())), file_(open_netns(settings.netns)) {
    if (!file_ && settings.may_create) {
        std::async(std::launch::async, [&] {
            if (!create_netns(settings.netns)) throw refusal("make", name_);
        }).get();
        file_ = open_netns(settings.netns);
    }
    if (!file_) throw refusal("open", name_);
    if (are_the_same(file_, open_netns(own_netns)))
        throw InputError(fmt::format(
            "kernel.netns: Sluice itself runs in {}; name another namespace for the daemons", name_));
    run([] {});
}

Netns::Name Netns::follow_name() {
    os::FileDescriptor named = open_netns(path_);
    if (!named || are_the_same(named, open_netns(own_netns))) return Name::gone;
    const std::lock_guard lock{mutex_};
    if (are_the_same(named, file_)) return Name::unchanged;
    file_ = std::move(named);
    ++moves_;
    return Name::moved;
}

void Netns::run(const std::function<void()>& work) const {
    std::async(std::launch::async, [&] {
        if (const std::lock_guard lock{mutex_}; ::setns(file_.get(), CLONE_NEWNET) != 0)
            throw refusal("enter", name_);
        work();
    }).get();
}

}  // namespace sluice::kernel

#pragma once

#include <atomic>
#include <functional>
#include <mutex>

#include "sluice/config/config.hpp"
#include "sluice/os/file_descriptor.hpp"

/// Linux as the control plane: a tap for each interface, and a mirror of its tables.
namespace sluice::kernel {

/// The network namespace of the routing daemons. Any thread may use it.
class Netns {
public:
    /// Opens it, having made it as `ip netns add` does if that is needed and allowed. What it throws says
    /// what to do.
    explicit Netns(const config::Kernel& settings);

    /// Runs `work` in the namespace, and passes on what it throws. Sockets and taps that it opens stay there.
    void run(const std::function<void()>& work) const;

    enum class Name : std::uint8_t { unchanged, gone, moved };
    /// What has become of the namespace's name. If that now stands for another namespace, run() enters that
    /// one from now on.
    Name follow_name();
    /// How often follow_name() has moved to another namespace.
    [[nodiscard]] unsigned moves() const { return moves_; }
    [[nodiscard]] const std::string& name() const { return name_; }

private:
    std::filesystem::path path_;
    std::string name_;
    mutable std::mutex mutex_;  ///< Guards `file_`.
    os::FileDescriptor file_;
    std::atomic<unsigned> moves_ = 0;
};

}  // namespace sluice::kernel

#pragma once

#include <functional>

#include "sluice/config/config.hpp"
#include "sluice/os/file_descriptor.hpp"

/// Linux as the control plane: a tap for each interface, and a mirror of its tables.
namespace sluice::kernel {

/// The network namespace of the routing daemons.
class Netns {
public:
    /// Opens it, having made it as `ip netns add` does if that is needed and allowed. What it throws says
    /// what to do.
    explicit Netns(const config::Kernel& settings);

    /// Runs `work` in the namespace, and passes on what it throws. Sockets and taps that it opens stay there.
    void run(const std::function<void()>& work) const;

private:
    std::string name_;
    os::FileDescriptor file_;
};

}  // namespace sluice::kernel

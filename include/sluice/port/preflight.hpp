#pragma once

#include <filesystem>

#include "sluice/config/config.hpp"

namespace sluice::port {

/// Looks at an interface's device before DPDK does, since DPDK's own errors rarely say what to do. Throws
/// config::InputError where the config names what isn't there or can't work, and std::runtime_error where the
/// machine isn't ready. Removes a socket that a killed router left where this one is to listen.
void preflight(const config::Interface& interface, const std::filesystem::path& root = "/");

/// Negative if the machine doesn't say.
int numa_node_of(const config::Device& pci_device, const std::filesystem::path& root = "/");

/// Whether it is either end of a virtio link.
bool is_virtio(const config::Device& device);

}  // namespace sluice::port

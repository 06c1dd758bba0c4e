#pragma once

#include "sluice/dataplane/port.hpp"

/// What a device's string says about it.
namespace sluice::dataplane {

/// The drivers that need something of their own; DPDK's other virtual ones are `other`.
enum class Driver : std::uint8_t {
    pci,
    kernel,
    af_packet,
    af_xdp,
    null,
    pcap,
    ring,
    tap,
    vhost,
    virtio_user,
    other
};

Driver driver_of(const config::Device& device);

/// The PCI address or the virtual device's name, without arguments.
std::string name_of(const config::Device& device);

/// The values of one key among the comma-separated arguments.
std::vector<std::string> values_of(const config::Device& device, const std::string& key);

/// Whether the arguments hold `key=1`.
bool is_set(const config::Device& device, const std::string& key);

Input input_of(const config::Device& device);

/// How many queues the arguments ask for. The other end may send on any of them.
unsigned queues_named_by(const config::Device& device);

/// The existing kernel interface that the device attaches to, if it does.
std::optional<std::string> kernel_name_of(const config::Device& device);

}  // namespace sluice::dataplane

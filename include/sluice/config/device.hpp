#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace sluice::config {

/// The drivers that need handling of their own; DPDK's other virtual ones are `other`.
enum class Driver : std::uint8_t {
    pci,
    kernel,  ///< `linux:NAME`.
    tunnel,  ///< `kernel:NAME`: a device that Linux owns in the `kernel:` namespace.
    bond,
    af_packet,
    af_xdp,
    memif,
    null,
    pcap,
    ring,
    tap,
    vhost,
    virtio_user,
    other
};

enum class BondMode : std::uint8_t { lacp, active_backup };

/// An interface's `bond`, or its `device`: `linux:NAME`, `kernel:NAME`, or DPDK's devargs for a PCI or
/// virtual device.
struct Device {
    /// `key=value`, or a bare `key`.
    struct Argument {
        std::string key;
        std::optional<std::string> value;

        bool operator==(const Argument&) const = default;
    };

    Driver driver = Driver::other;
    std::string name;  ///< A full PCI address, a virtual device's name, or a Linux device's NAME.
    std::vector<Argument> arguments;
    std::vector<Device> members;  ///< Of a bond.
    BondMode bond_mode = BondMode::lacp;

    /// The values of a key, which may be given several times.
    [[nodiscard]] std::vector<std::string> values(std::string_view key) const;
    /// Whether the arguments hold `key=1`.
    [[nodiscard]] bool is_set(std::string_view key) const;
    /// How many queues the arguments ask for. The peer may send on any of them.
    [[nodiscard]] unsigned queues() const;
    /// The existing kernel interface that the device attaches to, if it does.
    [[nodiscard]] std::optional<std::string> kernel_name() const;

    bool operator==(const Device& other) const;
};

/// Throws InputError, without a location.
Device parse_device(std::string_view text);

/// The form that parse_device() reads, and that DPDK takes as devargs. For a bond it is only a description.
std::string to_string(const Device& device);

}  // namespace sluice::config

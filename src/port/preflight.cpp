#include "sluice/port/preflight.hpp"

#include <algorithm>
#include <cstring>
#include <fstream>

#include <pcap/pcap.h>
#include <spdlog/spdlog.h>
#include <sys/un.h>
#include <sys/utsname.h>

#include "sluice/port/kernel_interface.hpp"
#include "sluice/text/printable.hpp"

namespace sluice::port {
namespace {

namespace fs = std::filesystem;

[[noreturn]] void wrong_config(const config::Interface& interface, const std::string& problem) {
    throw InputError(interface.where, fmt::format("interface {}: {}", interface.name, printable(problem)));
}

[[noreturn]] void not_ready(const config::Interface& interface, const std::string& problem) {
    throw std::runtime_error(fmt::format("interface {}: {}", interface.name, printable(problem)));
}

fs::path pci_folder(const config::Device& device, const fs::path& root) {
    return root / "sys/bus/pci/devices" / device.name;
}

/// The last part of a link's target; empty if there is no such link.
std::string linked_name(const fs::path& link) {
    std::error_code missing;
    return fs::read_symlink(link, missing).filename();
}

void check_pci(const config::Interface& interface, const fs::path& root) {
    const std::string address = interface.device->name;
    const fs::path folder = pci_folder(*interface.device, root);
    if (access(folder.c_str(), F_OK) != 0)
        wrong_config(
            interface,
            fmt::format("there is no PCI device {}; `dpdk-devbind.py --status` lists the NICs", address));

    const std::string driver = linked_name(folder / "driver");
    if (driver == "mlx4_core" || driver == "mlx5_core" || driver == "mana") return;  // Bifurcated drivers.
    if (driver != "vfio-pci" && driver != "uio_pci_generic" && driver != "igb_uio") {
        not_ready(interface, fmt::format("{} is {}; hand it to DPDK with `modprobe vfio-pci` and "
                                         "`dpdk-devbind.py --bind=vfio-pci {}`",
                                         address,
                                         driver.empty() ? "bound to no driver"
                                                        : "still bound to the kernel driver " + driver,
                                         address));
    }
    std::string vendor;
    std::ifstream{folder / "vendor"} >> vendor;
    if (constexpr std::string_view amazon = "0x1d0f"; vendor == amazon && driver == "uio_pci_generic") {
        not_ready(interface, fmt::format("{} is an ENA, which does not work on uio_pci_generic; bind it to "
                                         "vfio-pci, or to igb_uio from Debian's dpdk-kmods-dkms",
                                         address));
    }
    const fs::path device_file =
        driver == "vfio-pci" ? root / "dev/vfio" / linked_name(folder / "iommu_group") : folder / "config";
    if (access(device_file.c_str(), R_OK | W_OK) != 0 && errno == EACCES) {
        not_ready(interface,
                  fmt::format("no permission to open {}; run as root, or bind {} to vfio-pci and give "
                              "your user its file in /dev/vfio",
                              device_file.string(), address));
    }
}

/// Before 6.2 a packet socket cannot be given a UDP GSO packet, and nothing else tells its segment size.
bool kernel_drops_udp_gso() {
    utsname system{};
    return uname(&system) == 0 && strverscmp(system.release, "6.2") < 0;
}

/// The kernel still sees every frame on an interface that the router reads through a packet socket.
void warn_of_kernel_stack(const config::Interface& interface, const KernelInterface& kernel,
                          const KernelInterface::State& state) {
    const std::string name = printable(state.name);
    const auto also_forwarded = [&](const packet::Prefix& own) {
        return kernel.forwards(own.address.family);
    };
    if (std::ranges::any_of(interface.addresses, also_forwarded)) {
        spdlog::warn(
            "interface {}: Linux also forwards what arrives on {}, and knows nothing of the rules; turn its "
            "forwarding off with sysctl",
            interface.name, name);
    }
    for (const packet::Prefix& own : interface.addresses) {
        if (own.address.family != packet::Family::ipv6 || !kernel_has_address(own.address, state.index))
            continue;
        spdlog::warn(
            "interface {}: Linux also has the address {}, and hosts that it answers may drop their default "
            "route; remove it with `ip address del`",
            interface.name, to_string(own.address));
    }
}

void check_kernel_interface(const config::Interface& interface, const std::string& name) {
    const KernelInterface kernel{name};
    const auto state = kernel.state();
    if (!state)
        wrong_config(interface,
                     fmt::format("Linux has no interface {}; `ip link` lists those that it has", name));
    if (!state->is_ethernet)
        wrong_config(interface, fmt::format("{} is not Ethernet; name an interface that is", name));
    if (interface.mtu > state->mtu) {
        wrong_config(
            interface,
            fmt::format("the MTU of {0} is {1}, below {2}; set `mtu: {1}`, or run `ip link set {0} mtu {2}`",
                        name, state->mtu, interface.mtu));
    }
    if (!os::open_socket(AF_PACKET, SOCK_RAW))
        not_ready(interface, fmt::format("no permission to open {}; run as root, or with CAP_NET_RAW", name));
    if (!state->enabled) not_ready(interface, fmt::format("{0} is down; run `ip link set {0} up`", name));

    const config::Driver driver = interface.device->driver;
    if (driver != config::Driver::af_xdp) warn_of_kernel_stack(interface, kernel, *state);
    if (driver == config::Driver::kernel && !state->kind.empty() && kernel_drops_udp_gso()) {
        spdlog::warn(
            "interface {}: before Linux 6.2, what a local peer sends to {} with UDP_SEGMENT, as QUIC does, "
            "is lost; on the peer's interface run `ethtool -K NAME tx-udp-segmentation off`",
            interface.name, printable(name));
    }
}

/// Asks libpcap, which is what net_pcap reads with. A pipe can be read only once, so it is not checked.
void check_capture(const config::Interface& interface, const std::string& path) {
    std::error_code unknown;
    if (fs::is_fifo(path, unknown)) return;
    std::array<char, PCAP_ERRBUF_SIZE> problem{};
    const std::unique_ptr<pcap_t, decltype(&pcap_close)> capture{
        pcap_open_offline(path.c_str(), problem.data()), &pcap_close};
    if (!capture) {
        wrong_config(
            interface,
            fmt::format("cannot read the capture {} ({}); rx_pcap takes an uncompressed pcap or pcapng file",
                        path, problem.data()));
    }
    if (const int link = pcap_datalink(capture.get()); link != DLT_EN10MB) {
        wrong_config(
            interface,
            fmt::format(
                "{} holds {}, and rx_pcap takes only Ethernet; `sluice replay` reads other link types", path,
                pcap_datalink_val_to_description_or_dlt(link)));
    }
}

/// Connecting a datagram socket to a live stream socket fails with EPROTOTYPE, and the listener sees nothing.
bool has_listener(const config::Interface& interface, const std::string& path) {
    sockaddr_un address{.sun_family = AF_UNIX};
    if (path.size() >= sizeof address.sun_path)
        wrong_config(interface, fmt::format("{} is too long for a socket; choose a shorter path", path));
    path.copy(address.sun_path, path.size());
    const os::FileDescriptor probe = os::open_socket(AF_UNIX, SOCK_DGRAM);
    if (connect(probe.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0) return true;
    if (errno == EACCES)
        not_ready(interface, fmt::format("no permission to use {}; change its owner or mode", path));
    return errno == EPROTOTYPE;
}

void free_socket_path(const config::Interface& interface, const std::string& path) {
    if (has_listener(interface, path))
        not_ready(interface,
                  fmt::format("another program listens on {}; stop it, or choose another path", path));
    std::error_code unknown;
    if (fs::is_socket(path, unknown)) fs::remove(path, unknown);
    if (fs::exists(path, unknown))
        wrong_config(interface, fmt::format("{} is in the way of the socket; choose another path", path));
}

void check_virtio_user(const config::Interface& interface, const std::string& path) {
    std::error_code unknown;
    if (interface.device->is_set("server")) {
        free_socket_path(interface, path);
        spdlog::info("interface {}: waiting for a vhost-user back end to connect to {}", interface.name,
                     printable(path));
    } else if (!fs::is_character_file(path, unknown) && !has_listener(interface, path)) {
        not_ready(interface, fmt::format("nothing listens on {}; start the vhost-user back end first", path));
    }
}

}  // namespace

void preflight(const config::Interface& interface, const fs::path& root) {
    const config::Device& device = *interface.device;
    const config::Driver driver = device.driver;
    if (driver == config::Driver::pci) check_pci(interface, root);
    if (const auto name = device.kernel_name()) check_kernel_interface(interface, *name);
    for (const std::string& path : device.values("rx_pcap")) check_capture(interface, path);
    if (driver == config::Driver::vhost && !device.is_set("client")) {
        for (const std::string& path : device.values("iface")) free_socket_path(interface, path);
    }
    if (driver == config::Driver::virtio_user) {
        for (const std::string& path : device.values("path")) check_virtio_user(interface, path);
    }
}

int numa_node_of(const config::Device& pci_device, const fs::path& root) {
    int node = 0;
    return std::ifstream{pci_folder(pci_device, root) / "numa_node"} >> node ? node : -1;
}

bool is_virtio(const config::Device& device) {
    if (device.driver != config::Driver::pci)
        return device.driver == config::Driver::vhost || device.driver == config::Driver::virtio_user;
    std::string vendor;
    return std::ifstream{pci_folder(device, "/") / "vendor"} >> vendor && vendor == "0x1af4";
}

}  // namespace sluice::port

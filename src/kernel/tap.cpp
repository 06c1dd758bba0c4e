#include "sluice/kernel/tap.hpp"

#include <array>
#include <fstream>

#include <fcntl.h>
#include <fmt/format.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <sys/ioctl.h>
#include <sys/uio.h>

#include "sluice/text/printable.hpp"

namespace sluice::kernel {
namespace {

/// A tap with a `%d` in its name is not persistent, and `name` becomes the one that Linux has chosen.
os::FileDescriptor open_tap(std::string& name) {
    os::FileDescriptor file{::open("/dev/net/tun", O_RDWR | O_CLOEXEC | O_NONBLOCK)};
    if (!file) throw os::last_error("kernel: cannot open /dev/net/tun");
    ifreq request{};
    name.copy(request.ifr_name, sizeof request.ifr_name - 1);
    request.ifr_flags = IFF_TAP | IFF_NO_PI;
    const int persists = name.find('%') == std::string::npos;
    if (::ioctl(file.get(), TUNSETIFF, &request) == 0 && ::ioctl(file.get(), TUNSETPERSIST, persists) == 0) {
        name = request.ifr_name;
        return file;
    }
    const char* advice = errno == EBUSY
                             ? ", which another router has: stop that one, or name another namespace"
                         : errno == EINVAL ? ", since another kind of device has that name: rename one"
                                           : ", which needs CAP_NET_ADMIN";
    throw os::last_error(fmt::format("kernel: cannot open the tap {}{}", printable(name), advice));
}

struct Setting {
    const char* family;
    const char* key;
    int value;
};

bool set_sysctl(const std::string& device, const Setting& setting) {
    const std::string path = fmt::format("/proc/sys/net/{}/conf/{}/{}", setting.family, device, setting.key);
    int now = setting.value;
    if (std::ifstream{path} >> now; now == setting.value) return true;
    return static_cast<bool>(std::ofstream{path} << setting.value << std::flush);
}

}  // namespace

Tap::Tap() : Tap("sluice-tx%d") {
    set_sysctl(name_, {"ipv6", "disable_ipv6", 1});
}

Tap::Tap(std::string name) : name_(std::move(name)), file_(open_tap(name_)) {}

void Tap::reopen() {
    // The tap may only have been renamed, and would stay.
    ::ioctl(file_.get(), TUNSETPERSIST, 0);
    ::dup3(open_tap(name_).get(), file_.get(), O_CLOEXEC);
}

void Tap::set_carrier(bool on) const {
    const int carrier = on;
    ::ioctl(file_.get(), TUNSETCARRIER, &carrier);
}

bool Tap::write(packet::Bytes ethernet_header, packet::Bytes payload) const {
    const std::array parts{part_of(ethernet_header), part_of(payload)};
    return ::writev(file_.get(), parts.data(), parts.size()) > 0;
}

std::span<std::uint8_t> Tap::read(std::span<std::uint8_t> buffer) const {
    return buffer.first(std::max<ssize_t>(::read(file_.get(), buffer.data(), buffer.size()), 0));
}

bool tune_tap(const std::string& name) {
    constexpr Setting settings[] = {
        {"ipv4", "promote_secondaries", 1},  // Removing one address leaves the others.
        {"ipv4", "arp_notify", 1},           // Neighbours learn of a new MAC.
        {"ipv6", "ndisc_notify", 1},        {"ipv6", "accept_ra", 0},  // Peers would plant default routes.
        {"ipv6", "accept_dad", 0},          {"ipv6", "keep_addr_on_down", 1}, {"ipv6", "disable_ipv6", 0},
    };
    // Without this, neighbour advertisements lack the router flag.
    bool all_set = set_sysctl("all", {"ipv6", "forwarding", 1});
    for (const Setting& setting : settings) all_set &= set_sysctl(name, setting);
    return all_set;
}

}  // namespace sluice::kernel

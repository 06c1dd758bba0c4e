#include "sluice/port/tap_port.hpp"

#include <algorithm>

#include <fcntl.h>
#include <fmt/format.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <rte_ether.h>
#include <sys/ioctl.h>
#include <sys/uio.h>

#include "sluice/text/printable.hpp"

namespace sluice::port {
namespace {

/// A tap that exists already may have one queue or several.
bool attach(const os::FileDescriptor& file, ifreq& request) {
    return std::ranges::any_of(std::array{IFF_MULTI_QUEUE, 0}, [&](int queues) {
        request.ifr_flags = static_cast<short>(IFF_TAP | IFF_NO_PI | IFF_VNET_HDR | queues);
        return ::ioctl(file.get(), TUNSETIFF, &request) == 0;
    });
}

bool set_offloads(const os::FileDescriptor& file, bool gso) {
    constexpr unsigned long tcp = TUN_F_CSUM | TUN_F_TSO4 | TUN_F_TSO6 | TUN_F_TSO_ECN,
                            udp = 0x60;  // Linux 6.2 has TUN_F_USO4 and 6.
    const int header_size = sizeof(VirtioNetHeader);
    const auto offer = [&](unsigned long offloads) {
        return ::ioctl(file.get(), TUNSETOFFLOAD, offloads) == 0;
    };
    return ::ioctl(file.get(), TUNSETVNETHDRSZ, &header_size) == 0 &&
           (gso ? offer(tcp | udp) || offer(tcp) : offer(0));
}

bool bring_up(ifreq request, std::uint32_t mtu) {
    const os::FileDescriptor socket = os::open_socket(AF_UNIX, SOCK_DGRAM);
    const auto control = [&](unsigned long command) { return ::ioctl(socket.get(), command, &request) == 0; };
    request.ifr_mtu = static_cast<int>(mtu);
    if (!control(SIOCSIFMTU) || !control(SIOCGIFFLAGS)) return false;
    request.ifr_flags |= IFF_UP;
    return control(SIOCSIFFLAGS);
}

}  // namespace

bool TapPort::can_open(const config::Device& device) {
    return device.driver == config::Driver::tap &&
           std::ranges::all_of(device.arguments, [](const auto& argument) {
               return argument.key == "iface" && argument.value && argument.value->size() < IFNAMSIZ;
           });
}

TapPort::TapPort(const config::Interface& interface, unsigned tx_queues, const OffloadPools& pools)
    : file_(::open("/dev/net/tun", O_RDWR | O_CLOEXEC | O_NONBLOCK)), offloads_(pools, 1) {
    traits_.tx_queues = tx_queues;
    rte_eth_random_addr(traits_.mac.bytes.data());
    if (interface.mac) traits_.mac = *interface.mac;
    const std::vector<std::string> names = interface.device->values("iface");
    ifreq request{};
    (names.empty() ? std::string{"dtap%d"} : names.back()).copy(request.ifr_name, IFNAMSIZ - 1);
    if (file_ && attach(file_, request) && set_offloads(file_, interface.gso) &&
        bring_up(request, interface.mtu))
        return;

    const bool is_misnamed = errno == EINVAL || errno == EBUSY;
    const std::string failure = fmt::format("interface {}: cannot open the tap {}", printable(interface.name),
                                            printable(request.ifr_name));
    if (is_misnamed)
        throw InputError(interface.where, failure + "; give an `iface` name that is valid and not in use");
    throw os::last_error(failure + "; run as root, or with CAP_NET_ADMIN");
}

std::size_t TapPort::receive(QueueId /*queue*/, std::span<rte_mbuf*> frames) {
    return offloads_.fill(frames, [this, reads = 0U]() mutable -> std::optional<rte_mbuf*> {
        VirtioNetHeader header;
        const std::array<iovec, 2> parts{
            {{&header, sizeof header}, {offloads_.buffer(0).data(), OffloadReceiver::buffer_size}}};
        const ssize_t size = reads++ < burst_size ? ::readv(file_.get(), parts.data(), parts.size()) : 0;
        if (size <= 0) return std::nullopt;
        return offloads_.take(0, size - sizeof header, header);
    });
}

std::size_t TapPort::transmit(QueueId /*queue*/, std::span<rte_mbuf*> frames) {
    for (const rte_mbuf* frame : frames) {
        VirtioNetHeader header = virtio_header_of(frame);
        std::array<iovec, 40> parts;
        parts[0] = {&header, sizeof header};
        std::size_t count = 1;
        for (; frame != nullptr && count < parts.size(); frame = frame->next)
            parts[count++] = {eal::data_of(frame), frame->data_len};
        if (frame != nullptr || ::writev(file_.get(), parts.data(), static_cast<int>(count)) < 0)
            ++tx_errors_;
    }
    rte_pktmbuf_free_bulk(frames.data(), frames.size());
    return frames.size();
}

DeviceLosses TapPort::losses() const {
    DeviceLosses losses = offloads_.losses();
    losses.tx_errors = tx_errors_;
    return losses;
}

}  // namespace sluice::port

#include "sluice/port/tunnel_port.hpp"

#include <array>

#include <fcntl.h>
#include <linux/filter.h>
#include <sys/epoll.h>

namespace sluice::port {
namespace {

/// A packet that the router hands to Linux arrives on the device a second time, and must not be read again.
bool ignore_packets_for_linux(const os::FileDescriptor& socket) {
    std::array<sock_filter, 4> program{{
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, static_cast<std::uint32_t>(SKF_AD_OFF + SKF_AD_MARK)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, static_cast<std::uint32_t>(TunnelMark::to_linux), 0, 1),
        BPF_STMT(BPF_RET | BPF_K, 0),
        BPF_STMT(BPF_RET | BPF_K, UINT32_MAX),
    }};
    return os::set_option(socket, SOL_SOCKET, SO_ATTACH_FILTER, sock_fprog{program.size(), program.data()});
}

}  // namespace

TunnelPort::TunnelPort(unsigned tx_queues, const OffloadPools& pools)
    : unbound_(open_packet_socket()),
      socket_(open_packet_socket()),
      epoll_(::epoll_create1(EPOLL_CLOEXEC)),
      receiver_(socket_, pools) {
    if (!unbound_ || !socket_ || !epoll_)
        throw os::last_error("cannot open a packet socket for a kernel:NAME device, which needs CAP_NET_RAW");
    traits_ = {.tx_queues = tx_queues, .mac = link_.mac};
}

DeviceLosses TunnelPort::losses() const {
    DeviceLosses losses = receiver_.losses();
    losses.rx_missed = missed_ += take_missed_frames(socket_);
    losses.tx_errors = tx_errors_;
    return losses;
}

void TunnelPort::attach(int index, bool has_ethernet) {
    const os::FileDescriptor next = open_packet_socket();
    epoll_event interest{.events = EPOLLIN};
    if (!next || !os::set_option(next, SOL_SOCKET, SO_MARK, TunnelMark::to_wire) ||
        !ignore_packets_for_linux(next) || !bind_packet_socket(next, index) ||
        ::epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, next.get(), &interest) != 0)
        throw os::last_error("cannot open a packet socket on it");
    replace_socket(next);
    ip_device_ = has_ethernet ? 0 : index;
    const std::lock_guard lock{mutex_};
    link_.has_ethernet = has_ethernet;
    ++link_.attachments;
}

void TunnelPort::set_link(bool up, const packet::MacAddress& mac, std::uint32_t mtu) {
    const std::lock_guard lock{mutex_};
    link_.up = up;
    link_.mac = link_.has_ethernet ? mac : OffloadReceiver::made_up_mac;
    link_.mtu = mtu;
}

void TunnelPort::detach() {
    ip_device_ = 0;
    replace_socket(unbound_);
    const std::lock_guard lock{mutex_};
    link_.up = false;
}

LinkState TunnelPort::link() const {
    const std::lock_guard lock{mutex_};
    return link_;
}

void TunnelPort::replace_socket(const os::FileDescriptor& next) {
    missed_ += take_missed_frames(socket_);
    ::dup3(next.get(), socket_.get(), O_CLOEXEC);
}

}  // namespace sluice::port

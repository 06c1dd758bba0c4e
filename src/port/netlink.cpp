#include "sluice/port/netlink.hpp"

#include <optional>

#include <linux/rtnetlink.h>

#include "sluice/os/file_descriptor.hpp"

namespace sluice::port {

Netlink::Netlink(const std::vector<int>& groups, int bus)
    : socket_(mnl_socket_open2(bus, SOCK_CLOEXEC), mnl_socket_close) {
    if (!socket_ || mnl_socket_bind(socket_.get(), 0, MNL_SOCKET_AUTOPID) != 0)
        throw os::last_error("cannot open a netlink socket");
    if (groups.empty()) return;
    constexpr int bytes = 128 << 20;  // About 300,000 routes.
    if (::setsockopt(descriptor(), SOL_SOCKET, SO_RCVBUFFORCE, &bytes, sizeof bytes) != 0)
        ::setsockopt(descriptor(), SOL_SOCKET, SO_RCVBUF, &bytes, sizeof bytes);
    for (int group : groups) {
        if (mnl_socket_setsockopt(socket_.get(), NETLINK_ADD_MEMBERSHIP, &group, sizeof group) != 0)
            throw os::last_error("kernel: cannot follow Linux's tables");
    }
}

bool Netlink::receive(int flags, const Visit& visit) {
    ssize_t size = 0;
    while ((size = ::recv(descriptor(), buffer_.data(), buffer_.size(), flags)) < 0)
        if (errno != EINTR) return false;
    int left = static_cast<int>(size);
    for (const auto* message = reinterpret_cast<const nlmsghdr*>(buffer_.data()); mnl_nlmsg_ok(message, left);
         message = mnl_nlmsg_next(message, &left))
        visit(*message);
    return true;
}

std::error_code Netlink::exchange(NetlinkRequest& request, const Visit& visit) {
    // What is left of a dump whose visitor threw would keep Linux from starting another.
    while (receive(MSG_DONTWAIT, [](const nlmsghdr&) {})) {
    }
    request.header()->nlmsg_seq = ++sequence_;
    std::optional<int> result;
    const auto take = [&](const nlmsghdr& message) {
        if (message.nlmsg_seq != sequence_) return;
        if (message.nlmsg_type == NLMSG_ERROR || message.nlmsg_type == NLMSG_DONE)
            result = -*static_cast<const int*>(mnl_nlmsg_get_payload(&message));
        visit(message);
    };
    if (mnl_socket_sendto(socket_.get(), request.header(), request.header()->nlmsg_len) < 0) result = errno;
    while (!result)
        if (!receive(0, take)) result = errno;
    return {*result, std::generic_category()};
}

std::error_code Netlink::send(NetlinkRequest& request, const Visit& visit) {
    request.header()->nlmsg_flags |= NLM_F_ACK;
    return exchange(request, visit);
}

bool Netlink::dump(std::uint16_t type, std::uint8_t family, const Visit& visit) {
    // Each kind's struct, all zeros, asks for everything. Only that of nexthop objects is checked.
    NetlinkRequest request = type == RTM_GETNEXTHOP ? NetlinkRequest{type, NLM_F_DUMP, std::uint64_t{}}
                                                    : NetlinkRequest{type, NLM_F_DUMP, rtgenmsg{family}};
    bool is_whole = true;
    const std::error_code error = exchange(request, [&](const nlmsghdr& message) {
        is_whole &= (message.nlmsg_flags & NLM_F_DUMP_INTR) == 0;
        visit(message);
    });
    if (error) throw std::system_error{error, "kernel: cannot read Linux's tables"};
    return is_whole;
}

Netlink::Events Netlink::read_events(std::size_t most, const Visit& visit) {
    for (std::size_t count = 0; count < most; ++count) {
        if (receive(MSG_DONTWAIT, visit)) continue;
        if (errno != ENOBUFS) return Events::drained;
        // Linux queues nothing more until the socket has been empty.
        while (receive(MSG_DONTWAIT, [](const nlmsghdr&) {})) {
        }
        return Events::overrun;
    }
    return Events::more;
}

}  // namespace sluice::port

#pragma once

#include <functional>
#include <memory>
#include <system_error>
#include <vector>

#include <libmnl/libmnl.h>

#include "sluice/packet/address.hpp"

namespace sluice::port {

/// A netlink request that is being built.
class NetlinkRequest {
public:
    /// `body` is the struct that a message of this type starts with.
    template <class Body>
    NetlinkRequest(std::uint16_t type, std::uint16_t flags, const Body& body) {
        mnl_nlmsg_put_header(buffer_.data());
        header()->nlmsg_type = type;
        header()->nlmsg_flags = NLM_F_REQUEST | flags;
        append(body);
    }

    template <class Value>
    Value& append(const Value& value) {
        return *static_cast<Value*>(mnl_nlmsg_put_extra_header(header(), sizeof value)) = value;
    }
    template <class Value>
    NetlinkRequest& put(std::uint16_t attribute, const Value& value) {
        return put(attribute, &value, sizeof value);
    }
    NetlinkRequest& put(std::uint16_t attribute, const packet::IpAddress& address) {
        return put(attribute, address.bytes.data(), address_bytes(address.family));
    }
    NetlinkRequest& put(std::uint16_t attribute, const void* bytes, std::size_t size) {
        mnl_attr_put(header(), attribute, size, bytes);
        return *this;
    }

    /// Calls `fill` to put the attributes that go inside this one.
    NetlinkRequest& nest(std::uint16_t attribute, const auto& fill) {
        nlattr* start = mnl_attr_nest_start(header(), attribute);
        fill();
        mnl_attr_nest_end(header(), start);
        return *this;
    }

    [[nodiscard]] nlmsghdr* header() { return reinterpret_cast<nlmsghdr*>(buffer_.data()); }

private:
    alignas(nlmsghdr) std::array<char, 4096> buffer_{};  ///< Enough for a route with the most paths.
};

/// A netlink socket, in the namespace of the thread that makes it.
class Netlink {
public:
    using Visit = std::function<void(const nlmsghdr&)>;

    /// With multicast `groups`, the socket is told of their changes, and may be used only for read_events().
    explicit Netlink(const std::vector<int>& groups = {}, int bus = NETLINK_ROUTE);

    /// Returns Linux's error code. `visit` sees each message of the answer.
    std::error_code send(NetlinkRequest& request, const Visit& visit = [](const nlmsghdr&) {});
    /// Visits all objects of a kind and an address family. False if changes meanwhile may have hidden some.
    bool dump(std::uint16_t type, std::uint8_t family, const Visit& visit);

    enum class Events : std::uint8_t { drained, more, overrun };
    /// Visits at most about `most` of the announcements that wait. After an overrun it discards them all.
    Events read_events(std::size_t most, const Visit& visit);

    /// The `nlmsg_pid` of the announcements that this socket's requests cause.
    [[nodiscard]] std::uint32_t port_id() const { return mnl_socket_get_portid(socket_.get()); }
    [[nodiscard]] int descriptor() const { return mnl_socket_get_fd(socket_.get()); }

private:
    /// Visits the messages of one datagram. False, with errno set, if none came.
    bool receive(int flags, const Visit& visit);
    std::error_code exchange(NetlinkRequest& request, const Visit& visit);

    std::unique_ptr<mnl_socket, int (*)(mnl_socket*)> socket_;
    std::vector<char> buffer_ = std::vector<char>(1 << 16);
    std::uint32_t sequence_ = 0;
};

}  // namespace sluice::port

#include "sluice/kernel/tunnel.hpp"

#include <array>
#include <tuple>
#include <utility>

#include <linux/rtnetlink.h>
#include <net/if.h>
#include <spdlog/spdlog.h>

#include "sluice/kernel/provision.hpp"
#include "sluice/text/printable.hpp"

namespace sluice::kernel {

/// It reads the packets that Linux sends on the device, which the Diversion redirects to a tap. It writes
/// through a packet socket on the device, so that Linux receives the packets there.
class Tunnel::DeviceTap : public Tap {
public:
    explicit DeviceTap(const Link& device)
        : index_(static_cast<DeviceIndex>(::if_nametoindex(name().c_str()))),
          device_(device.index),
          has_ethernet_(device.is_ethernet),
          socket_(os::open_socket(AF_PACKET, has_ethernet_ ? SOCK_RAW : SOCK_DGRAM)) {
        if (!socket_ || !os::set_option(socket_, SOL_SOCKET, SO_MARK, port::TunnelMark::to_linux))
            throw os::last_error("cannot open a packet socket on it");
    }

    [[nodiscard]] DeviceIndex index() const { return index_; }

    [[nodiscard]] bool write(packet::Bytes ethernet_header, packet::Bytes payload) const override {
        port::PacketAddress to{static_cast<int>(device_), ethernet_header.data()};
        std::array parts{part_of(has_ethernet_ ? ethernet_header : packet::Bytes{}), part_of(payload)};
        const msghdr message{
            .msg_name = &to, .msg_namelen = sizeof to, .msg_iov = parts.data(), .msg_iovlen = parts.size()};
        return ::sendmsg(socket_.get(), &message, 0) > 0;
    }

    /// A bare IP packet comes with an Ethernet header of zeros, whose type is filled in here.
    [[nodiscard]] std::span<std::uint8_t> read(std::span<std::uint8_t> buffer) const override {
        const std::span<std::uint8_t> frame = Tap::read(buffer);
        if (has_ethernet_ || frame.size() <= packet::ethernet::size) return frame;
        const bool is_ipv6 = frame[packet::ethernet::size] >> 4 == 6;
        packet::store_be16(
            &frame[packet::ethernet::type],
            static_cast<std::uint16_t>(is_ipv6 ? packet::EtherType::ipv6 : packet::EtherType::ipv4));
        return frame;
    }

private:
    DeviceIndex index_, device_;
    bool has_ethernet_;
    os::FileDescriptor socket_;
};

Tunnel::Tunnel(const Netns& netns, const config::Interface& interface, port::TunnelPort& port)
    : netns_(netns),
      interface_name_(printable(interface.name)),
      device_name_(interface.linux_name()),
      port_(port) {
    netns_.run([this] { netlink_.emplace(); });
    change_rules(RTM_NEWRULE);
}

Tunnel::~Tunnel() {
    detach();
    change_rules(RTM_DELRULE);
}

std::shared_ptr<Tap> Tunnel::tap() const {
    return diversion_ ? tap_ : nullptr;
}

void Tunnel::change_rules(std::uint16_t type) {
    for (const std::uint8_t family : {AF_INET, AF_INET6}) {
        port::NetlinkRequest request = blackhole_rule(type, device_name_, {.family = family}, 1);
        const std::error_code error = netlink_->send(request);
        if (error && error != std::errc::file_exists && type == RTM_NEWRULE)
            spdlog::warn("kernel: Linux refuses a rule against forwarding from {}: {}",
                         printable(device_name_), error.message());
    }
}

bool Tunnel::follow(const Link* device) {
    using namespace std::chrono_literals;
    const std::optional<Link> seen = std::exchange(device_, device ? std::optional{*device} : std::nullopt);
    if (seen == device_ && Clock::now() < check_at_) return false;
    check_at_ = Clock::now() + 1s;
    // The tap stays while the device does, because each deleted link makes the router reread all routes.
    const bool keeps_tap = tap_ && seen && device_ && seen->index == device_->index && enable_tap();
    const bool was_attached = diversion_.has_value();
    const bool stays_attached = keeps_tap && was_attached && diversion_->is_intact();
    if (!stays_attached) {
        detach();
        if (!keeps_tap) tap_.reset();
        if (device_) attach(*device_);
    }
    if (diversion_) port_.set_link(device_->enabled && device_->has_carrier, device_->mac, device_->mtu);
    return seen != device_ || (!stays_attached && (was_attached || diversion_));
}

bool Tunnel::enable_tap() {
    port::NetlinkRequest request{
        RTM_SETLINK, 0,
        ifinfomsg{.ifi_index = static_cast<int>(tap_->index()), .ifi_flags = IFF_UP, .ifi_change = IFF_UP}};
    return !netlink_->send(request);
}

void Tunnel::attach(const Link& device) try {
    netns_.run([&] {
        if (!tap_) tap_ = std::make_shared<DeviceTap>(device);
        std::ignore = enable_tap();  // The next check sees if it has failed.
        diversion_.emplace(*netlink_, device, tap_->index());
        port_.attach(static_cast<int>(device.index), device.is_ethernet);
    });
    last_error_.clear();
} catch (const std::system_error& error) {
    detach();
    // A device that has just been deleted is no error. The mirror will hear of it in a moment.
    if (error.code() == std::errc::no_such_device || last_error_ == error.what()) return;
    last_error_ = error.what();
    spdlog::error("interface {}: {} is not in use, and its packets for Linux do not meet the rules: {}",
                  interface_name_, printable(device_name_), last_error_);
}

void Tunnel::detach() {
    port_.detach();
    diversion_.reset();
}

}  // namespace sluice::kernel

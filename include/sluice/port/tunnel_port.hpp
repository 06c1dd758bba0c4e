#pragma once

#include <atomic>
#include <mutex>

#include "sluice/port/kernel_receiver.hpp"
#include "sluice/port/packet_socket.hpp"

namespace sluice::port {

/// The firewall marks by which the filters on a `kernel:NAME` device know the router's packets. The filters
/// clear them, so nothing else in Linux sees them.
enum class TunnelMark : std::uint32_t {
    to_wire = 0x5c1c'e001,   ///< It is to leave by the device.
    to_linux = 0x5c1c'e002,  ///< Linux is to receive it on the device.
};

/// A `kernel:NAME` device: a packet socket on a device that Linux owns, with one RX queue and any number of
/// TX queues. kernel::Tunnel tells it which device that is, and its link is down until then. GSO packets are
/// segmented in both directions.
class TunnelPort : public Port {
public:
    TunnelPort(unsigned tx_queues, const OffloadPools& pools);

    std::size_t receive(QueueId /*queue*/, std::span<rte_mbuf*> frames) override {
        return receiver_.receive(frames);
    }
    std::size_t transmit(QueueId /*queue*/, std::span<rte_mbuf*> frames) override {
        return send_frames(socket_, frames, tx_errors_, ip_device_);
    }
    [[nodiscard]] std::optional<int> rx_descriptor(QueueId /*queue*/) const override { return epoll_.get(); }
    [[nodiscard]] bool link_up() const override { return link().up; }
    [[nodiscard]] DeviceLosses losses() const override;
    LinkState poll_link(const GracePeriod& /*wait_for_workers*/) override { return link(); }

    /// Starts to use the device with this index in the calling thread's namespace. Throws if it cannot.
    void attach(int index, bool has_ethernet);
    /// Passes on what Linux says of the attached device.
    void set_link(bool up, const packet::MacAddress& mac, std::uint32_t mtu);
    void detach();

private:
    [[nodiscard]] LinkState link() const;
    void replace_socket(const os::FileDescriptor& next);

    os::FileDescriptor unbound_;  ///< Stands in for the socket while there is no device.
    os::FileDescriptor socket_;   ///< Workers use its number, which stays when the socket is replaced.
    os::FileDescriptor epoll_;    ///< Watches the current socket, so that workers need not follow it.
    KernelReceiver receiver_;
    std::atomic<int> ip_device_ = 0;  ///< See send_frames().

    mutable std::mutex mutex_;  ///< Guards `link_`.
    LinkState link_{.up = false, .mac = OffloadReceiver::made_up_mac};
    mutable std::atomic<std::uint64_t> missed_ = 0;
    std::atomic<std::uint64_t> tx_errors_ = 0;
};

}  // namespace sluice::port

#pragma once

#include <linux/if_packet.h>

#include "sluice/os/file_descriptor.hpp"
#include "sluice/port/offload_receiver.hpp"

namespace sluice::port {

/// Reads a packet socket in batches. Only the constructor allocates.
class KernelReceiver {
public:
    static constexpr std::size_t batch = 32;

    /// The socket is one from open_packet_socket(), and must outlive this.
    KernelReceiver(const os::FileDescriptor& socket, const OffloadPools& pools);
    KernelReceiver(const KernelReceiver&) = delete;
    KernelReceiver& operator=(const KernelReceiver&) = delete;

    std::size_t receive(std::span<rte_mbuf*> frames);
    void set_gso_filter(const GsoFilter& filter) { offloads_.set_filter(filter); }

    /// For any thread.
    [[nodiscard]] DeviceLosses losses() const { return offloads_.losses(); }
    /// Whether, since the last call, the kernel has dropped a GSO packet of a type that it cannot put in a
    /// VirtioNetHeader. For any thread.
    bool take_unreadable_gso() { return unreadable_gso_.exchange(false); }

private:
    struct Slot {
        alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof(tpacket_auxdata))> control;
        sockaddr_ll from;
        std::array<iovec, 2> parts;
        VirtioNetHeader header;
    };

    void read_batch();
    void prepare_slot(std::size_t index);
    rte_mbuf* take_frame(std::size_t index);

    const os::FileDescriptor& socket_;
    OffloadReceiver offloads_;
    std::array<Slot, batch> slots_{};
    std::array<mmsghdr, batch> messages_{};
    std::size_t filled_ = 0;
    std::size_t taken_ = 0;
    std::atomic<bool> unreadable_gso_ = false;
};

}  // namespace sluice::port

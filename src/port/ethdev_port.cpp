#include "sluice/port/ethdev_port.hpp"

#include <algorithm>
#include <array>
#include <stdexcept>
#include <thread>
#include <utility>

#include <fmt/format.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <spdlog/spdlog.h>

#include "sluice/eal/eal.hpp"
#include "sluice/port/ethdev_filters.hpp"
#include "sluice/port/memif_call.hpp"
#include "sluice/port/offload.hpp"
#include "sluice/text/printable.hpp"

namespace sluice::port {
namespace {

using config::Driver;

/// Runs on DPDK's interrupt thread or in a timer, where the device must not be touched.
int request_reset(std::uint16_t /*port*/, rte_eth_event_type /*event*/, void* requested, void* /*result*/) {
    *static_cast<std::atomic<bool>*>(requested) = true;
    return 0;
}

/// The vector code of i40e and iavf refills 32 descriptors a call, however many packets it returns. Under
/// load, larger calls would empty the ring.
std::size_t receive_from_nic(std::uint16_t port, std::uint16_t queue, std::span<rte_mbuf*> frames) {
    constexpr std::size_t refill = 32;
    std::size_t count = 0;
    for (std::size_t last = refill; last == refill && count < frames.size(); count += last)
        last = rte_eth_rx_burst(port, queue, &frames[count], std::min(refill, frames.size() - count));
    return count;
}

/// The RSS types that hash the ports of a packet of this type, for IPv4 and for IPv6; 0 if it has no ports.
constexpr std::uint64_t port_rss_types(std::uint32_t packet_type) {
    switch (packet_type & RTE_PTYPE_L4_MASK) {
        case RTE_PTYPE_L4_TCP: return RTE_ETH_RSS_NONFRAG_IPV4_TCP | RTE_ETH_RSS_NONFRAG_IPV6_TCP;
        case RTE_PTYPE_L4_UDP: return RTE_ETH_RSS_NONFRAG_IPV4_UDP | RTE_ETH_RSS_NONFRAG_IPV6_UDP;
        case RTE_PTYPE_L4_SCTP: return RTE_ETH_RSS_NONFRAG_IPV4_SCTP | RTE_ETH_RSS_NONFRAG_IPV6_SCTP;
        default: return 0;
    }
}

bool hashes_ports(std::uint64_t rss_types, std::uint32_t packet_type) {
    const std::uint64_t needed = port_rss_types(packet_type);
    return needed != 0 && (rss_types & needed) == needed;
}

/// ixgbe's hash leaves out SCTP ports, and that of older vmxnet3 UDP ports, so all such flows between two
/// hosts would share one set of the cache. A frame without the flag is hashed in software.
void discard_portless_hashes(std::span<rte_mbuf*> frames, std::uint64_t rss_types) {
    for (rte_mbuf* frame : frames) {
        if (!hashes_ports(rss_types, frame->packet_type)) frame->ol_flags &= ~RTE_MBUF_F_RX_RSS_HASH;
    }
}

/// A peer's kernel leaves some checksums for a NIC to finish. net_af_packet and net_af_xdp do not flag those
/// frames.
void finish_checksums(std::span<rte_mbuf*> frames) {
    for (rte_mbuf* frame : frames) {
        const FrameBytes bytes{eal::data_of(frame), frame->data_len};
        if (const auto partial = find_partial_checksum(bytes)) finish_checksum(bytes, *partial);
    }
}

/// net_tap refuses a frame whose pkt_len passes DPDK's MTU, which cannot be raised. What it writes is the
/// data_len of each segment, so a long frame passes with a shortened pkt_len.
std::size_t transmit_jumbo_to_tap(std::uint16_t port, std::uint16_t queue, std::span<rte_mbuf*> frames) {
    std::size_t sent = 0;
    for (rte_mbuf* frame : frames) {
        const std::uint32_t length = frame->pkt_len;
        frame->pkt_len = std::min<std::uint32_t>(length, RTE_ETHER_MAX_LEN);
        if (rte_eth_tx_burst(port, queue, &frame, 1) == 0) {
            frame->pkt_len = length;
            break;
        }
        ++sent;
    }
    return sent;
}

}  // namespace

EthdevPort::EthdevPort(EthdevId id, const EthdevSettings& settings, const eal::MbufPool& pool)
    : id_(fmt::underlying(id)), settings_(settings), pool_(pool.get()), kernel_(settings.kernel_name) {
    rte_eth_dev_callback_register(id_, RTE_ETH_EVENT_INTR_RESET, request_reset, &reset_requested_);
    try {
        start();
    } catch (...) {
        close();
        throw;
    }
}

EthdevPort::~EthdevPort() {
    if (reset_.valid()) reset_.wait();
    // net_af_xdp frees what it has sent only during the next burst.
    if (settings_.driver == Driver::af_xdp) {
        for (unsigned queue = 0; queue < queues_.tx; ++queue) rte_eth_tx_burst(id_, queue, nullptr, 0);
    }
    close();
}

void EthdevPort::start() {
    if (settings_.driver == Driver::memif) MemifCall::check_support();
    queues_ = start_ethdev(EthdevId{id_}, settings_, pool_);
    mac_ = set_up_filters(EthdevId{id_}, settings_);
    traits_ = {.input = queues_.rx == 0 ? Input::none : settings_.input,
               .rx_queues = queues_.rx,
               .tx_queues = queues_.tx,
               .mac = mac_};
    // A guest may leave every queue but its first switched off.
    if (settings_.driver == Driver::vhost) traits_.tx_queues = 1;
    // net_af_xdp keeps each queue's fill ring full, and never empties it.
    if (settings_.driver == Driver::af_xdp) traits_.mbufs_kept = std::size_t{queues_.rx} * xdp_descriptors;

    const rte_eth_dev_info info = device_info(EthdevId{id_}, settings_);
    has_tso_ = (ethdev_configuration(info, settings_).txmode.offloads & RTE_ETH_TX_OFFLOAD_TCP_TSO) != 0;
    const std::uint64_t types = info.flow_type_rss_offloads;
    const bool hashes_all_ports =
        std::ranges::all_of(std::array{RTE_PTYPE_L4_TCP, RTE_PTYPE_L4_UDP, RTE_PTYPE_L4_SCTP},
                            [&](std::uint32_t packet_type) { return hashes_ports(types, packet_type); });
    if (may_be_nic(settings_.driver) && types != 0 && !hashes_all_ports) partial_rss_ = types;
}

void EthdevPort::close() {
    // EAGAIN: the callback is running.
    while (rte_eth_dev_callback_unregister(id_, RTE_ETH_EVENT_INTR_RESET, request_reset, &reset_requested_) ==
           -EAGAIN)
        std::this_thread::yield();
    close_ethdev(EthdevId{id_});
}

std::size_t EthdevPort::receive(QueueId queue, std::span<rte_mbuf*> frames) {
    if (!running_.load(std::memory_order_acquire)) return 0;
    if (settings_.driver == Driver::memif) {
        const MemifCall call;
        return rte_eth_rx_burst(id_, fmt::underlying(queue), frames.data(), frames.size());
    }
    const auto received =
        frames.first(may_be_nic(settings_.driver)
                         ? receive_from_nic(id_, fmt::underlying(queue), frames)
                         : rte_eth_rx_burst(id_, fmt::underlying(queue), frames.data(), frames.size()));
    if (partial_rss_) discard_portless_hashes(received, *partial_rss_);
    if (kernel_) finish_checksums(received);
    // A net_ring device gives back the very mbufs that were sent, and each is now a packet to be counted.
    if (settings_.driver == Driver::ring) {
        for (rte_mbuf* frame : received) frame->ol_flags &= ~eal::extra_frame_flag;
    }
    return received.size();
}

std::size_t EthdevPort::transmit(QueueId queue, std::span<rte_mbuf*> frames) {
    if (!running_.load(std::memory_order_acquire)) return 0;
    if (settings_.driver == Driver::memif) {
        const MemifCall call;
        return rte_eth_tx_burst(id_, fmt::underlying(queue), frames.data(), frames.size());
    }
    if (settings_.driver == Driver::tap && settings_.mtu > RTE_ETHER_MTU)
        return transmit_jumbo_to_tap(id_, fmt::underlying(queue), frames);
    return rte_eth_tx_burst(id_, fmt::underlying(queue), frames.data(), frames.size());
}

// NICs limit the size of a buffer, so they get a chain of ordinary mbufs.
rte_mbuf* EthdevPort::prepare_gso(rte_mbuf* frame) const {
    eal::OwnedMbuf chain{has_tso_ && is_tcp_gso(frame) ? rte_pktmbuf_copy(frame, pool_, 0, frame->pkt_len)
                                                       : nullptr};
    if (!chain || !request_tso(chain.get())) return nullptr;
    rte_pktmbuf_free(frame);
    return chain.release();
}

bool EthdevPort::request_tso(rte_mbuf* frame) const {
    if (!is_tcp_gso(frame) || !running_.load(std::memory_order_acquire)) return false;
    seed_checksum(frame);
    frame->ol_flags |= RTE_MBUF_F_TX_TCP_SEG | RTE_MBUF_F_TX_TCP_CKSUM |
                       (frame->l3_len == packet::ipv4::size ? RTE_MBUF_F_TX_IPV4 | RTE_MBUF_F_TX_IP_CKSUM
                                                            : RTE_MBUF_F_TX_IPV6);
    return rte_eth_tx_prepare(id_, 0, &frame, 1) == 1;
}

bool EthdevPort::at_end() const {
    // net_pcap gives no sign at the end of its file, but its only other reason to give nothing is an empty
    // pool.
    return traits_.input == Input::capture && rte_mempool_avail_count(pool_) >= burst_size;
}

bool EthdevPort::link_up() const {
    if (kernel_) return kernel_->state().value_or(KernelInterface::State{}).running;
    // net_tap cannot read the state of a tap that has moved to another namespace.
    if (settings_.driver == Driver::tap) return true;
    const std::lock_guard lock{control_};
    if (!running_) return false;
    rte_eth_link link{};
    return rte_eth_link_get_nowait(id_, &link) != 0 || link.link_status == RTE_ETH_LINK_UP;
}

DeviceLosses EthdevPort::losses() const {
    const std::lock_guard lock{control_};
    if (rte_eth_stats stats{}; running_ && rte_eth_stats_get(id_, &stats) == 0) {
        losses_ = {.rx_missed = losses_before_reset_.rx_missed + stats.imissed,
                   .rx_errors = losses_before_reset_.rx_errors + stats.ierrors,
                   .rx_no_mbuf = losses_before_reset_.rx_no_mbuf + stats.rx_nombuf,
                   .tx_errors = losses_before_reset_.tx_errors + stats.oerrors};
    }
    return losses_;
}

LinkState EthdevPort::poll_link(const GracePeriod& wait_for_workers) {
    if (kernel_) {
        const auto state = kernel_->state();
        return state ? LinkState{state->running, mac_, state->mtu} : LinkState{false, mac_};
    }
    if (may_be_nic(settings_.driver)) eal::run_timers();  // ENA's watchdog is one.
    if (running_ && reset_requested_) suspend(wait_for_workers);
    if (!running_) poll_reset();
    return {link_up(), mac_};
}

void EthdevPort::set_multicast(std::span<const packet::MacAddress> groups) {
    if (std::ranges::equal(groups, groups_)) return;
    groups_.assign(groups.begin(), groups.end());
    const std::lock_guard lock{control_};
    if (running_) set_multicast_filter(EthdevId{id_}, settings_, groups_);
}

void EthdevPort::add_unicast(const packet::MacAddress& mac) {
    const std::lock_guard lock{control_};
    if (other_macs_.insert(mac).second && running_) add_unicast_filter(EthdevId{id_}, settings_, mac);
}

void EthdevPort::add_vlan(config::VlanId vlan) {
    const std::lock_guard lock{control_};
    if (other_vlans_.insert(vlan).second && running_) add_vlan_filter(EthdevId{id_}, settings_, vlan);
}

void EthdevPort::suspend(const GracePeriod& wait_for_workers) {
    spdlog::warn("interface {}: the device asks for a reset", printable(settings_.name));
    {
        const std::lock_guard lock{control_};
        running_ = false;
        losses_before_reset_ = losses_;
    }
    wait_for_workers();
}

/// Starts an attempt, or collects the result of one that has ended. It tries once a second until one works.
void EthdevPort::poll_reset() {
    using namespace std::chrono_literals;
    if (!reset_.valid()) {
        if (!retry_at_ || Clock::now() >= *retry_at_)
            reset_ = std::async(std::launch::async | std::launch::deferred, [this] { reset_device(); });
        return;
    }
    if (reset_.wait_for(0s) == std::future_status::timeout) return;
    try {
        reset_.get();
        resume();
    } catch (const std::runtime_error& failure) {
        if (!std::exchange(retry_at_, Clock::now() + 1s))
            spdlog::error("{}; trying again every second", printable(failure.what()));
    }
}

void EthdevPort::reset_device() {
    rte_eth_dev_stop(id_);
    if (const int result = rte_eth_dev_reset(id_); result != 0 && result != -ENOTSUP) {
        throw std::runtime_error(
            fmt::format("interface {}: cannot reset the device: {}", settings_.name, rte_strerror(-result)));
    }
    reset_requested_ = false;  // Not sooner: a driver may repeat its request until it is reset.
    start_ethdev(EthdevId{id_}, settings_, queues_, pool_);
    rte_eth_stats_reset(id_);
}

/// A reset empties the filters. It may also bring a new MAC, which the PF's owner has set.
void EthdevPort::resume() {
    const std::lock_guard lock{control_};
    mac_ = set_up_filters(EthdevId{id_}, settings_);
    set_multicast_filter(EthdevId{id_}, settings_, groups_);
    for (const packet::MacAddress& mac : other_macs_) add_unicast_filter(EthdevId{id_}, settings_, mac);
    for (const config::VlanId vlan : other_vlans_) add_vlan_filter(EthdevId{id_}, settings_, vlan);
    retry_at_.reset();
    running_ = true;
    spdlog::info("interface {}: the device has been reset", printable(settings_.name));
}

}  // namespace sluice::port

#pragma once

#include <atomic>
#include <cstdint>
#include <optional>
#include <set>
#include <vector>

#include <rte_ethdev.h>

#include "sluice/port/ethdev_setup.hpp"

namespace sluice::test {

/// An untrusted SR-IOV VF, behind DPDK's ethdev API. One can exist at a time.
///
/// Debian ships no headers for writing a driver, so fake_nic.cpp defines the API's control functions itself.
/// They take the place of the library's in this program, which therefore cannot open a real ethdev.
struct FakeNic {
    static constexpr port::EthdevId id{0};

    FakeNic();
    FakeNic(const FakeNic&) = delete;
    FakeNic& operator=(const FakeNic&) = delete;
    ~FakeNic();

    /// Whether its filters let such a frame in. Promiscuous and all-multicast mode have no effect.
    [[nodiscard]] bool passes(packet::MacAddress destination, std::optional<int> vlan = {}) const;
    /// It stops working, and raises RTE_ETH_EVENT_INTR_RESET. Its link still reads up.
    void fail();

    // What a test chooses.
    packet::MacAddress permanent_mac{{2, 0, 0, 0, 0, 0xf}};
    unsigned max_queues = 16;  ///< It offers 256.
    bool needs_power_of_two = false;
    std::uint16_t longest_chain = 40;
    bool has_filters = true;
    bool refuses_macs = false;
    std::uint64_t rss_types = RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP | RTE_ETH_RSS_SCTP;
    std::atomic<bool> refuses_reset = false;
    std::vector<rte_mbuf*> arriving;
    std::uint64_t missed = 0;

    // What a reset clears.
    struct State {
        port::QueueCounts queues{0, 0};
        std::uint16_t mtu = 1500;  ///< Only rte_eth_dev_set_mtu() changes it.
        bool filters_vlans = false;
        std::optional<packet::MacAddress> mac;
        std::vector<packet::MacAddress> other_macs;
        std::vector<packet::MacAddress> groups;
        std::set<int> vlans;
    } state;

    std::atomic<bool> started = false;
    std::atomic<bool> failed = false;
    std::atomic<unsigned> resets_tried = 0;
    std::atomic<unsigned> bursts = 0;
    std::atomic<unsigned> calls_while_stopped = 0;  ///< Those that could crash a real driver.
    std::atomic<unsigned> largest_rx_burst = 0;
    rte_eth_dev_cb_fn on_reset = nullptr;
    void* on_reset_argument = nullptr;
};

}  // namespace sluice::test

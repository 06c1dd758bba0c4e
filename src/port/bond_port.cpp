#include "sluice/port/bond_port.hpp"

#include <algorithm>
#include <bit>
#include <stdexcept>

#include <fmt/format.h>
#include <rte_bus_vdev.h>
#include <rte_ethdev.h>
#include <rte_log.h>
#include <spdlog/spdlog.h>

#include "sluice/eal/dpdk_version.hpp"
#include "sluice/text/printable.hpp"

namespace sluice::port {
namespace {

using config::BondMode;

std::string unused_device_name(std::string_view driver) {
    static std::atomic<unsigned> count = 0;
    return fmt::format("{}_sluice{}", driver, count++);
}

EthdevId make_stand_in() {
    const std::string name = unused_device_name("net_null");
    std::uint16_t id = 0;
    if (rte_vdev_init(name.c_str(), "no-rx=1") != 0 || rte_eth_dev_get_port_by_name(name.c_str(), &id) != 0)
        throw std::runtime_error("a bond of Linux interfaces needs DPDK's driver net_null; install it");
    return EthdevId{id};
}

// These four are callbacks on the members' queues.

std::uint16_t receive_for_stand_in(std::uint16_t /*id*/, std::uint16_t /*queue*/, rte_mbuf** frames,
                                   std::uint16_t /*count*/, std::uint16_t room, void* port) {
    return static_cast<Port*>(port)->receive(QueueId{}, {frames, room});
}

// Both the port and net_null free what they send, so each frame needs a second reference.
std::uint16_t transmit_for_stand_in(std::uint16_t /*id*/, std::uint16_t /*queue*/, rte_mbuf** frames,
                                    std::uint16_t count, void* port) {
    const std::span offered{frames, count};
    for (rte_mbuf* frame : offered) rte_pktmbuf_refcnt_update(frame, 1);
    const std::size_t taken = static_cast<Port*>(port)->transmit(QueueId{}, offered);
    for (rte_mbuf* frame : offered.subspan(taken)) rte_pktmbuf_refcnt_update(frame, -1);
    return taken;
}

std::uint16_t receive_lacp(std::uint16_t /*id*/, std::uint16_t /*queue*/, rte_mbuf** frames,
                           std::uint16_t count, std::uint16_t /*room*/, void* repeater) {
    if (count != 0) static_cast<LacpRepeater*>(repeater)->pass({frames, count}, eal::cycles_now());
    return count;
}

std::uint16_t transmit_lacp(std::uint16_t /*id*/, std::uint16_t /*queue*/, rte_mbuf** frames,
                            std::uint16_t count, void* /*unused*/) {
    ask_for_fast_lacp({frames, count});
    return count;
}

/// The driver believes that it has asked for the long timeout, so that one is made as short as it may be.
void set_up_lacp(std::uint16_t bond, const EthdevSettings& settings) {
    rte_eth_bond_8023ad_conf timers{};
    check_step(rte_eth_bond_8023ad_conf_get(bond, &timers), settings, "read LACP's timers");
    timers.short_timeout_ms = lacp_short_timeout.count();
    timers.long_timeout_ms = timers.short_timeout_ms + 1;
    check_step(rte_eth_bond_8023ad_setup(bond, &timers), settings, "set LACP's timers");
    check_step(rte_eth_bond_xmit_policy_set(bond, BALANCE_XMIT_POLICY_LAYER34), settings,
               "spread flows by their ports");
}

EthdevId make_bond(const BondMembers& given, BondMode mode, const EthdevSettings& settings) {
    const BondMember& first = *given.members.front();
    const int bond =
        rte_eth_bond_create(unused_device_name("net_bonding").c_str(),
                            mode == BondMode::lacp ? BONDING_MODE_8023AD : BONDING_MODE_ACTIVE_BACKUP,
                            std::max(rte_eth_dev_socket_id(first.id()), 0));
    check_step(bond, settings, "make the bond");
    try {
        auto mac = std::bit_cast<rte_ether_addr>(settings.mac.value_or(first.mac()));
        for (const auto& member : given.members) {
            if (eal::add_bond_member(bond, member->id()) == 0) continue;
            throw InputError(
                settings.where,
                fmt::format("interface {}: DPDK cannot add {} to the bond; use members of one model",
                            settings.name, printable(to_string(member->device()))));
        }
        check_step(rte_eth_bond_mac_address_set(bond, &mac), settings, "set the bond's MAC");
        if (mode == BondMode::lacp) set_up_lacp(bond, settings);
        // Some releases of the driver leave each LACP member with its own MAC, which would filter out the
        // bond's.
        rte_eth_promiscuous_enable(bond);
        rte_eth_allmulticast_enable(bond);
    } catch (...) {
        close_ethdev(static_cast<EthdevId>(bond));
        throw;
    }
    return static_cast<EthdevId>(bond);
}

EthdevSettings settings_for_bond(const BondMembers& given, EthdevSettings settings) {
    for (const auto& member : given.members) settings.queues = member->queues(settings);
    return settings;
}

}  // namespace

BondMember::BondMember(config::Device device, std::unique_ptr<Port> port)
    : device_(std::move(device)), id_(make_stand_in()), port_(std::move(port)) {}

void BondMember::add_callbacks(const PortTraits& bond, const eal::MbufPool& pool, BondMode mode) {
    const auto require = [](const void* callback) {
        if (callback == nullptr) throw std::runtime_error("a bond needs a DPDK that has RX and TX callbacks");
    };
    // DPDK calls them in the order in which they are added.
    if (port_) require(rte_eth_add_rx_callback(id(), 0, receive_for_stand_in, port_.get()));
    for (unsigned queue = 0; mode == BondMode::lacp && queue < bond.rx_queues; ++queue)
        require(rte_eth_add_rx_callback(id(), queue, receive_lacp, &repeaters_.emplace_back(pool.get())));
    for (unsigned queue = 0; mode == BondMode::lacp && queue < bond.tx_queues; ++queue)
        require(rte_eth_add_tx_callback(id(), queue, transmit_lacp, nullptr));
    if (port_) require(rte_eth_add_tx_callback(id(), 0, transmit_for_stand_in, port_.get()));
}

bool BondMember::poll_carrier(const GracePeriod& wait_for_workers) {
    if (port_) return port_->poll_link(wait_for_workers).up;
    rte_eth_link link{};
    return rte_eth_link_get_nowait(id(), &link) == 0 && link.link_status == RTE_ETH_LINK_UP;
}

packet::MacAddress BondMember::mac() const {
    if (port_) return port_->traits().mac;
    rte_ether_addr address{};
    rte_eth_macaddr_get(id(), &address);
    return std::bit_cast<packet::MacAddress>(address);
}

unsigned BondMember::queues(EthdevSettings bond) const {
    if (port_) return 1;
    bond.driver = device_.driver;
    const QueueCounts offered = offered_queues(device_info(id_, bond), bond);
    return std::min(offered.rx, offered.tx);
}

BondPort::BondPort(BondMembers given, BondMode mode, const EthdevSettings& settings,
                   const eal::MbufPool& pool)
    : BondMembers(std::move(given)),
      EthdevPort(make_bond(*this, mode, settings), settings_for_bond(*this, settings), pool),
      mode_(mode),
      in_use_(members.size()) {
    traits_.has_own_frames = mode == BondMode::lacp;
    for (const auto& member : members) member->add_callbacks(traits_, pool, mode);
}

// While it closes, the driver would log an error for each receive mode that a member cannot turn off.
BondPort::~BondPort() {
    rte_log_set_level_pattern("pmd.net.bond*", RTE_LOG_CRIT);
}

std::size_t BondPort::receive(QueueId queue, std::span<rte_mbuf*> frames) {
    // The driver does not read a backup member, whose old frames would otherwise arrive at a failover.
    if (mode_ == BondMode::active_backup) {
        const int active = rte_eth_bond_primary_get(id_);
        for (const auto& member : members) {
            if (member->id() == active) continue;
            rte_pktmbuf_free_bulk(frames.data(), rte_eth_rx_burst(member->id(), fmt::underlying(queue),
                                                                  frames.data(), frames.size() / 2));
        }
    }
    return EthdevPort::receive(queue, frames);
}

DeviceLosses BondPort::losses() const {
    DeviceLosses sum = EthdevPort::losses();
    for (const auto& member : members) {
        const DeviceLosses its = member->losses();
        for (const auto& row : DeviceLosses::rows()) sum.*row.member += its.*row.member;
    }
    return sum;
}

LinkState BondPort::poll_link(const GracePeriod& wait_for_workers) {
    std::vector<bool> carriers;
    carriers.reserve(members.size());
    for (const auto& member : members) carriers.push_back(member->poll_carrier(wait_for_workers));
    const std::vector<bool> in_use =
        mode_ == BondMode::lacp ? distributing_members(carriers) : choose_active_member(carriers);
    for (std::size_t at = 0; at < members.size(); ++at) {
        if (in_use[at] == in_use_[at]) continue;
        const char* state = in_use[at]     ? "is in use"
                            : carriers[at] ? "is out of use"
                                           : "is out of use, and has no carrier";
        spdlog::info("interface {}: member {} {}", printable(settings_.name),
                     printable(to_string(members[at]->device())), state);
        failovers_ += in_use[at] && mode_ == BondMode::active_backup;
    }
    in_use_ = in_use;
    up_ = std::ranges::count(in_use, true) != 0;
    LinkState state = EthdevPort::poll_link(wait_for_workers);
    state.failovers = failovers_;
    return state;
}

std::vector<bool> BondPort::distributing_members(std::vector<bool> carriers) const {
    for (std::size_t at = 0; at < members.size(); ++at) {
        eal::LacpMemberInfo lacp{};
        carriers[at] = carriers[at] && eal::read_lacp_member(id_, members[at]->id(), &lacp) == 0 &&
                       (lacp.actor_state & STATE_DISTRIBUTING) != 0;
    }
    return carriers;
}

// The driver fails over by itself too, but it does not know the carrier of a port that has a stand-in.
std::vector<bool> BondPort::choose_active_member(const std::vector<bool>& carriers) {
    std::size_t active =
        std::ranges::find(members, rte_eth_bond_primary_get(id_), &BondMember::id) - members.begin();
    std::vector<bool> in_use(members.size());
    if (active == members.size() || !carriers[active]) {
        active = std::find(carriers.begin(), carriers.end(), true) - carriers.begin();
        if (active == members.size()) return in_use;
        rte_eth_bond_primary_set(id_, members[active]->id());
    }
    in_use[active] = true;
    return in_use;
}

}  // namespace sluice::port

#include "sluice/port/kernel_port.hpp"

#include <stdexcept>
#include <utility>

#include <fmt/format.h>
#include <linux/if_ether.h>
#include <spdlog/spdlog.h>

#include "sluice/text/printable.hpp"

namespace sluice::port {

KernelPort::KernelPort(const config::Interface& interface, unsigned tx_queues, bool promiscuous,
                       const OffloadPools& pools)
    : name_(printable(interface.name)),
      configured_mac_(interface.mac),
      promiscuous_(promiscuous),
      interface_(interface.device->name),
      receiver_(socket_, pools) {
    const auto state = interface_.state();
    if (!socket_ || !state || !attach(*state))
        throw os::last_error(
            fmt::format("interface {}: cannot open linux:{}", name_, interface.device->name));

    if (const auto problem = set_macvlan_mac(*state))
        throw std::runtime_error(fmt::format("interface {}: {}", name_, *problem));
    if (state->own_mac_only && promiscuous) {
        spdlog::warn(
            "interface {}: {} is a macvlan, which receives unicast only for its own MAC; for `promiscuous`, "
            "or a VLAN with another `mac`, use `mode passthru` or a veth",
            name_, printable(state->name));
    }
    link_.mac = configured_mac_.value_or(state->mac);
    traits_ = {.tx_queues = tx_queues, .mac = link_.mac};
    follow(interface_.state().value_or(*state));
    up_ = link_.up;
}

std::size_t KernelPort::transmit(QueueId /*queue*/, std::span<rte_mbuf*> frames) {
    return send_frames(socket_, frames, tx_errors_);
}

DeviceLosses KernelPort::losses() const {
    DeviceLosses losses = receiver_.losses();
    losses.rx_missed = missed_ += take_missed_frames(socket_);
    losses.tx_errors = tx_errors_;
    return losses;
}

LinkState KernelPort::poll_link(const GracePeriod& /*wait_for_workers*/) {
    auto state = interface_.state();
    const int bound = bound_index();
    if (bound < 0) {  // The kernel has dropped what belonged to the interface.
        memberships_.clear();
        overrides_->forget_link_local();
    }
    if (state && state->index != bound && attach(*state)) {
        ++link_.attachments;
    } else if (!state || state->index != bound) {
        state = interface_.state_at(bound);
    }

    if (state) {
        follow(*state);
    } else {
        link_.up = false;
    }
    up_ = link_.up;
    return link_;
}

void KernelPort::set_multicast(std::span<const packet::MacAddress> groups) {
    groups_.assign(groups.begin(), groups.end());
    if (const auto state = interface_.state_at(bound_index())) update_memberships(*state);
}

/// Negative once the interface has been deleted or has left the namespace, even if it is back.
int KernelPort::bound_index() const {
    sockaddr_ll address{};
    socklen_t size = sizeof address;
    getsockname(socket_.get(), reinterpret_cast<sockaddr*>(&address), &size);
    return address.sll_ifindex;
}

bool KernelPort::attach(const KernelInterface::State& state) {
    if (!state.is_ethernet || !bind_packet_socket(socket_, state.index)) return false;
    overrides_.emplace(interface_, state.index);
    carrier_losses_ = state.carrier_losses;
    warned_.clear();
    return true;
}

/// Brings `link_`, the receive filters and the overrides in line with the bound interface.
void KernelPort::follow(const KernelInterface::State& state) {
    // A link that went down and came back between two polls may have other neighbours.
    if (std::exchange(carrier_losses_, state.carrier_losses) != state.carrier_losses && link_.up &&
        state.running)
        ++link_.attachments;
    link_.up = state.running;
    link_.mtu = state.mtu;
    // A bridge that has lost its last port has a MAC of zeros.
    if (!configured_mac_ && state.mac != packet::MacAddress{}) link_.mac = state.mac;

    if (const auto problem = set_macvlan_mac(state)) warn_once(Warning::macvlan_mac, *problem);
    remove_kernel_link_local(state);
    update_memberships(state);
    if (receiver_.take_unreadable_gso()) {
        warn_once(Warning::unreadable_gso,
                  fmt::format("Linux drops GSO packets on {} that it cannot pass to a packet socket (UDP "
                              "before Linux 6.2, and SCTP); on the sender's interface run `ethtool -K NAME "
                              "tx-udp-segmentation off tx-sctp-segmentation off`",
                              printable(state.name)));
    }
}

/// A macvlan has to take the configured MAC as its own. Returns what the user must do if it cannot.
std::optional<std::string> KernelPort::set_macvlan_mac(const KernelInterface::State& state) {
    if (!state.own_mac_only || !configured_mac_ || state.mac == *configured_mac_) return std::nullopt;
    const std::string mac = to_string(*configured_mac_);
    if (const std::error_code error = overrides_->set_mac(state, *configured_mac_)) {
        return fmt::format(
            "{0} is a macvlan, which receives only frames for its own MAC, and that cannot be set to {1} "
            "({2}); remove `mac`, or run `ip link set {0} address {1}`",
            printable(state.name), mac, error.message());
    }
    spdlog::info("interface {}: the macvlan {} has the MAC {} until the router stops", name_,
                 printable(state.name), mac);
    return std::nullopt;
}

/// The kernel derives the same link-local address from the MAC as the router does, each time that the
/// interface comes up. It would answer for it as a host, and neighbours would then stop using the router
/// (RFC 4861 section 7.2.5).
void KernelPort::remove_kernel_link_local(const KernelInterface::State& state) {
    if (!state.enabled) return overrides_->forget_link_local();
    // The router keeps the address of its first MAC beside that of the current one.
    for (const packet::MacAddress& mac : std::set{traits_.mac, link_.mac}) {
        const packet::IpAddress address = packet::link_local_of(mac);
        if (warned_.contains(Warning::shared_link_local) || !overrides_->remove_link_local(address)) continue;
        warn_once(
            Warning::shared_link_local,
            fmt::format("Linux also answers for the router's link-local address {0}, so hosts may drop their "
                        "default route; run `sysctl -w net/ipv6/conf/{1}/disable_ipv6=1`, set a `mac` for "
                        "the router, or give it CAP_NET_ADMIN",
                        to_string(address), printable(state.name)));
    }
}

/// Also asks for each address by itself, since an untrusted VF ignores the promiscuous and all-multicast
/// modes.
void KernelPort::update_memberships(const KernelInterface::State& state) {
    std::set<Membership> wanted{{state.index, PACKET_MR_ALLMULTI}};
    for (const packet::MacAddress& group : groups_) wanted.insert({state.index, PACKET_MR_MULTICAST, group});
    const bool has_other_mac = link_.mac != state.mac && !state.own_mac_only;
    if (has_other_mac && state.kind.empty()) wanted.insert({state.index, PACKET_MR_UNICAST, link_.mac});
    if (has_other_mac || promiscuous_) wanted.insert({state.index, PACKET_MR_PROMISC});

    const auto change = [&](int option, const Membership& membership) {
        packet_mreq request{.mr_ifindex = membership.index, .mr_type = membership.type, .mr_alen = ETH_ALEN};
        packet::store(request.mr_address, membership.address);
        return os::set_option(socket_, SOL_PACKET, option, request);
    };
    std::erase_if(memberships_, [&](const Membership& held) {
        return !wanted.contains(held) && change(PACKET_DROP_MEMBERSHIP, held);
    });
    for (const Membership& membership : wanted) {
        if (!memberships_.contains(membership) && change(PACKET_ADD_MEMBERSHIP, membership))
            memberships_.insert(membership);
    }
}

void KernelPort::warn_once(Warning warning, const std::string& text) {
    if (warned_.insert(warning).second) spdlog::warn("interface {}: {}", name_, text);
}

}  // namespace sluice::port

#include "sluice/host/resolver.hpp"

#include <algorithm>

namespace sluice::host {

using config::OnLink;

Resolver::Resolver(const LocalInterfaces& interfaces, Output& output)
    : interfaces_(interfaces),
      output_(output),
      table_(
          [this](const OnLink& at, std::optional<packet::MacAddress> to) {
              output_.send(at.interface, solicitation_frame(interfaces_[at.interface].mac,
                                                            interfaces_.source_on_link(at), at.address, to));
          },
          output.counts) {}

void Resolver::configure(std::span<const config::Neighbor> static_neighbors,
                         std::span<const OnLink> gateways) {
    static_.clear();
    for (const config::Neighbor& neighbor : static_neighbors) static_.emplace(neighbor.at, neighbor.mac);
    table_.flush_if([&](const OnLink& at) { return static_.contains(at) || interfaces_.owns(at); });

    gateways_.clear();
    for (const OnLink& gateway : gateways) {
        if (gateways_.size() < max_gateways && may_learn(gateway)) gateways_.insert(gateway);
    }
    gateways_due_ = Time::min();
}

void Resolver::announce(packet::InterfaceId link, Time now) {
    constexpr std::chrono::seconds announce_interval{2};  // RFC 5227 section 2.3
    announcements_.erase(link);
    announcements_.insert({{link, now}, {link, now + announce_interval}});
}

void Resolver::flush(const std::set<packet::InterfaceId>& links, Time now) {
    const std::vector<NeighborReport> unresolved = table_.unresolved(now);
    table_.flush_if([&](const OnLink& at) { return links.contains(at.interface); });
    // Workers hold packets for these, and do not request them again.
    for (const NeighborReport& each : unresolved) {
        if (links.contains(each.at.interface) && each.state == NeighborState::resolving)
            resolve(each.at, now);
    }
}

void Resolver::input(const ReceivedFrame& received, Time now) {
    if (received.src_mac() == interfaces_[received.in].mac) return;  // The router's own frame, looped back.
    const Discovery message = read_discovery(received);
    if (const auto* solicitation = std::get_if<Solicitation>(&message)) {
        input(received, *solicitation, now);
    } else if (const auto* advertisement = std::get_if<Advertisement>(&message)) {
        table_.update(received.in, *advertisement, now);
    } else if (std::get<Ignored>(message) == Ignored::invalid) {
        ++output_.counts.invalid;
    }
}

void Resolver::input(const ReceivedFrame& received, const Solicitation& solicitation, Time now) {
    const OnLink sender{received.in, solicitation.sender};
    const bool is_probe = solicitation.sender.is_unspecified();
    if (!is_probe && (!interfaces_.is_unicast(solicitation.sender) || interfaces_.owns(sender))) {
        ++output_.counts.invalid;
        return;
    }
    const OnLink target{received.in, solicitation.target};
    const bool for_router = interfaces_.owns(target) || interfaces_.owns_anycast(target) ||
                            stands_in(target, solicitation.sender);
    if (for_router && solicitation.sender_mac && interfaces_.is_on_link(sender) && may_learn(sender)) {
        table_.learn({sender, *solicitation.sender_mac}, now);
    } else if (solicitation.sender.family == packet::Family::ipv4) {
        table_.update(received.in, {solicitation.sender, solicitation.sender_mac},
                      now);  // RFC 826's merge step
    }
    if (for_router && output_.may_send(replies_.take(solicitation.sender, now)))
        send_reply(received, solicitation);
}

void Resolver::stand_in(const ReceivedFrame& received, Time now) {
    if (interfaces_[received.in].nat_addresses.empty()) return;
    const Discovery message = read_discovery(received);
    const auto* solicitation = std::get_if<Solicitation>(&message);
    if (solicitation == nullptr) return;
    const OnLink target{received.in, solicitation->target};
    if (stands_in(target, solicitation->sender) && !interfaces_.owns(target) &&
        output_.may_send(replies_.take(solicitation->sender, now)))
        send_reply(received, *solicitation);
}

bool Resolver::stands_in(const OnLink& target, const packet::IpAddress& asker) const {
    return interfaces_.stands_in_for(target) && target.address != asker && !gateways_.contains(target) &&
           !static_.contains(target);
}

void Resolver::send_reply(const ReceivedFrame& received, const Solicitation& solicitation) {
    const packet::MacAddress& own_mac = interfaces_[received.in].mac;
    const packet::MacAddress to = solicitation.sender_mac.value_or(received.src_mac());
    if (!interfaces_.owns_anycast({received.in, solicitation.target})) {
        output_.send(received.in, advertisement_frame(own_mac, solicitation, to));
    } else {
        const packet::IpAddress src = interfaces_.source_on_link({received.in, solicitation.sender});
        output_.send(received.in, anycast_advertisement_frame(own_mac, src, solicitation, to));
    }
}

void Resolver::resolve(const OnLink& neighbor, Time now) {
    if (!interfaces_[neighbor.interface].up || !may_learn(neighbor)) return;
    using enum NeighborTable::Priority;
    table_.resolve(neighbor, now, gateways_.contains(neighbor) ? exempt : limited);
}

void Resolver::tick(Time now) {
    table_.tick(now);
    std::erase_if(announcements_, [&](const auto& announcement) {
        const bool due = announcement.second <= now;
        if (due) send_announcements(announcement.first, now);
        return due;
    });
    if (now < gateways_due_) return;
    gateways_due_ = now + gateway_interval;
    for (const OnLink& gateway : gateways_) resolve(gateway, now);
}

std::vector<NeighborReport> Resolver::report(Time now) const {
    std::vector<NeighborReport> reports = table_.resolved(now);
    for (const NeighborReport& each : table_.unresolved(now)) reports.push_back(each);
    for (const auto& [at, mac] : static_) reports.push_back({at, mac, NeighborState::fixed});
    std::ranges::sort(reports, {}, &NeighborReport::at);
    return reports;
}

void Resolver::send_announcements(packet::InterfaceId link, Time now) {
    const LocalInterface& interface = interfaces_[link];
    if (!interface.is_active()) return;
    for (const packet::Prefix& own : interface.addresses)
        output_.send(link, announcement_frame(interface.mac, own.address));
    for (const OnLink& gateway : gateways_) {
        if (gateway.interface == link) resolve(gateway, now);
    }
}

bool Resolver::may_learn(const OnLink& at) const {
    return !static_.contains(at) && interfaces_.is_unicast(at.address) && !interfaces_.owns(at);
}

}  // namespace sluice::host

#include "sluice/trace/random.hpp"
#include "two_ports.hpp"

namespace sluice::test {
namespace {

/// IPv4 hosts are neighbours in their subnet, and IPv6 hosts are scattered. Both links use the same
/// addresses.
config::OnLink random_host(trace::Random& random, std::uint32_t hosts) {
    const std::uint32_t number = random.below(hosts);
    packet::IpAddress address = packet::IpAddress::ipv4(0xc6120000 + number);
    if (random.below(2) == 0) {
        address = packet::IpAddress::parse("2001:db8::").value();
        packet::store(&address.bytes[8], number * 0x9e3779b97f4a7c15);
    }
    return {static_cast<packet::InterfaceId>(random.below(2)), address};
}

}  // namespace

TEST(Adjacencies, FindWhatAMapDoes) {
    RingRouter router{two_ports()};
    const std::shared_ptr<const port::Links> links = router.dataplane().snapshot()->links;
    const std::array<route::NextHop, 2> hops{{{packet::InterfaceId{0}}, {packet::InterfaceId{1}}}};
    for (const std::uint32_t count : {0, 1, 2, 7, 250, 8000}) {
        trace::Random random{count};
        std::vector<snapshot::LearnedNeighbor> learned;
        std::vector<config::Neighbor> fixed;
        for (std::uint32_t n = 0; n < count; ++n) {
            config::Neighbor neighbor{random_host(random, count), {{2}}};
            packet::store(&neighbor.mac.bytes[2], n);
            n % 4 == 0 ? fixed.push_back(neighbor) : learned.push_back({neighbor});
        }
        std::map<config::OnLink, packet::MacAddress> macs;
        for (const snapshot::LearnedNeighbor& each : learned) macs[each.neighbor.at] = each.neighbor.mac;
        for (const config::Neighbor& each : fixed) macs[each.at] = each.mac;

        const snapshot::Adjacencies adjacencies{*links, hops, fixed, learned, std::nullopt};
        for (std::uint32_t n = 0; n < 10 + 4 * count; ++n) {
            const config::OnLink host = random_host(random, count + 1);
            const auto hop = static_cast<route::HopId>(host.interface);
            const packet::FlowKey key = packet::FlowKey::of(host.address, host.address, {});
            const snapshot::Adjacency& found = adjacencies.find(hop, key);
            ASSERT_EQ(found.state == snapshot::Adjacency::State::ready, macs.contains(host));
            if (!macs.contains(host)) continue;
            ASSERT_EQ(packet::load<packet::MacAddress>(found.macs.data()), macs[host]);
            if (key.family() == packet::Family::ipv6) continue;
            ASSERT_EQ(&adjacencies.find<packet::Family::ipv4>(hop, key), &found);
        }
    }
}

}  // namespace sluice::test

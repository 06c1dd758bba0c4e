#pragma once

#include <array>
#include <atomic>
#include <span>
#include <vector>

#include "sluice/port/framing.hpp"
#include "sluice/port/links.hpp"
#include "sluice/route/next_hop_groups.hpp"

namespace sluice::snapshot {

/// A neighbour that ARP or neighbour discovery found.
struct LearnedNeighbor {
    config::Neighbor neighbor;
    /// A stale neighbour is still used, but its first use asks the host thread to resolve it again.
    bool stale = false;
};

/// How to send a packet to one next hop.
struct alignas(32) Adjacency {
    enum class State : std::uint8_t { unresolved, ready, stale };

    port::MacPair macs{};
    std::uint32_t vlan_tag = 0;  ///< The four bytes that follow `macs` in a frame, or zero for none.
    /// The MTU if the state is `ready`, else zero.
    std::uint32_t ready_mtu = 0;
    /// `ready_mtu` if the packet needs nothing but `macs`, else zero. One comparison thus selects the fast
    /// path.
    std::uint32_t plain_mtu = 0;
    port::PortId port{};
    packet::InterfaceId interface{};
    State state = State::unresolved;
    bool by_destination = false;  ///< There is no gateway, so find() looks the destination up.
    mutable std::atomic<bool> use_reported = false;
};

/// The MAC of every next hop and neighbour, at one moment. Workers read it for each packet rather than
/// caching MACs with verdicts, so a neighbour's new MAC reaches cached flows at once.
class Adjacencies {
public:
    /// Static neighbours win over learned ones. With `placeholder`, unknown ones have that MAC.
    Adjacencies(const port::Links& links, std::span<const route::NextHop> hops,
                std::span<const config::Neighbor> fixed, std::span<const LearnedNeighbor> learned,
                std::optional<packet::MacAddress> placeholder);

    /// The entry of the hop's gateway. A hop without a gateway has the entry for unresolved neighbours.
    const Adjacency& operator[](route::HopId hop) const { return by_hop_[static_cast<std::size_t>(hop)]; }
    [[nodiscard]] const Adjacency* by_hop() const { return by_hop_.data(); }

    /// The entry for a packet to `key`'s destination through `hop`.
    /// A caller that knows the key to be IPv4 saves most of the work by saying so.
    template <packet::Family AtMost = packet::Family::ipv6>
    [[nodiscard]] const Adjacency& find(route::HopId hop, const packet::FlowKey& key) const {
        const Adjacency& of_hop = (*this)[hop];
        if (!of_hop.by_destination) return of_hop;
        const Neighbor& slot = neighbors_[slot_of<AtMost>(Address::of<AtMost>(of_hop.interface, key))];
        return slot.is_free() ? of_hop : slot.adjacency;
    }
    /// The MTU of the hop's link, or of its route if that is lower. An Adjacency knows only the link's.
    [[nodiscard]] std::uint32_t mtu(route::HopId hop) const { return mtus_[static_cast<std::size_t>(hop)]; }
    [[nodiscard]] bool has_route_mtus() const { return has_route_mtus_; }
    /// The neighbour whose MAC a packet to `key`'s destination through `hop` needs.
    [[nodiscard]] config::OnLink neighbor(route::HopId hop, const packet::FlowKey& key) const;

private:
    /// A config::OnLink in the form that is quick to take from a key and to compare.
    struct Address {
        std::uint64_t head_and_link = 0;
        std::uint64_t middle = 0;
        std::uint64_t last = 0;

        static Address of(const config::OnLink& at) {
            return of(at.interface, packet::FlowKey::of(at.address, at.address, {}));
        }
        template <packet::Family AtMost = packet::Family::ipv6>
        static Address of(packet::InterfaceId link, const packet::FlowKey& key) {
            const std::uint64_t family =
                AtMost == packet::Family::ipv6 ? key.flags & packet::FlowKey::ipv6 : 0;
            return {key.dst_head | static_cast<std::uint64_t>(link) << 32 | family << 48,
                    packet::load<std::uint64_t>(key.dst_tail.data()), key.dst_tail[2]};
        }
        bool operator==(const Address&) const = default;
    };
    struct alignas(64) Neighbor {
        static constexpr std::uint64_t nobody = UINT64_MAX;

        Address at{.head_and_link = nobody};
        Adjacency adjacency;

        [[nodiscard]] bool is_free() const { return at.head_and_link == nobody; }
    };
    using Seeds = std::array<std::uint64_t, 3>;

    template <packet::Family AtMost = packet::Family::ipv6>
    [[nodiscard]] std::size_t home_of(const Address& at, const Seeds& seeds) const {
        const std::uint64_t tail =
            AtMost == packet::Family::ipv6 ? at.middle * seeds[1] + at.last * seeds[2] : 0;
        return (at.head_and_link + (tail ^ tail >> 32)) * seeds[0] >> slot_shift_;
    }
    /// Tries a few random seeds, and returns those that give `all` the fewest collisions.
    [[nodiscard]] Seeds choose_seeds(std::span<const Address> all) const;

    /// Where `at` is, or the free slot where it would be.
    template <packet::Family AtMost = packet::Family::ipv6>
    [[nodiscard]] std::size_t slot_of(const Address& at) const {
        const auto is_other = [&](const Address& held) {
            return AtMost == packet::Family::ipv6 ? held != at : held.head_and_link != at.head_and_link;
        };
        std::size_t slot = home_of<AtMost>(at, seeds_);
        while (is_other(neighbors_[slot].at) && !neighbors_[slot].is_free()) [[unlikely]]
            slot = (slot + 1) & (neighbors_.size() - 1);
        return slot;
    }

    std::vector<route::NextHop> hops_;
    std::vector<Adjacency> by_hop_;
    /// Open addressing, so that a look-up most often reads one cache line. It is built whole for each
    /// snapshot and never changed, so it needs none of rte_hash's machinery.
    std::vector<Neighbor> neighbors_;
    unsigned slot_shift_;
    bool has_route_mtus_ = false;
    Seeds seeds_{};
    std::vector<std::uint32_t> mtus_;  ///< By hop.
};

/// A keyed hash for tables of neighbours.
std::uint64_t hash_of(const config::OnLink& at, std::uint64_t seed);

}  // namespace sluice::snapshot

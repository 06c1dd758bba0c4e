#pragma once

#include <vector>

#include "sluice/datapath/burst.hpp"
#include "sluice/datapath/exception_path.hpp"
#include "sluice/datapath/fragments/path_hints.hpp"
#include "sluice/packet/ethernet.hpp"
#include "sluice/packet/plain_groups.hpp"
#include "sluice/snapshot/snapshot.hpp"

namespace sluice::datapath {

/// The stage `parse`: admits and validates the frames of one port, and builds their flow keys.
class Parser {
public:
    /// Frames belong to `native`, unless they carry the tag of a VLAN on it.
    Parser(const port::Links& links, packet::InterfaceId native, ExceptionPath& exceptions,
           rte_mempool* pool);

    /// Call it before parse(), and with each new snapshot.
    void adopt(const snapshot::Snapshot& snapshot);

    /// Fills burst.summaries from burst.frames, but for the hashes. Frames that need no verdict are punted or
    /// dropped, and the rest close up. Returns the bytes of them all.
    std::uint64_t parse(Burst& burst);
    /// The mbuf flags of the last burst, ORed.
    [[nodiscard]] std::uint64_t burst_flags() const { return burst_flags_; }

private:
    void find_vlans();
    /// Adds frames to `burst` for as long as they are untagged, unfragmented TCP or UDP to `to`. Returns the
    /// rest.
    template <packet::Family Version>
    [[gnu::noinline]] std::span<rte_mbuf*> parse_fast(std::span<rte_mbuf*> frames, packet::MacFilter to,
                                                      Burst& burst) const;
    [[nodiscard]] packet::MacFilter filter_for(const packet::MacAddress& mac) const;
    /// Whether the frame is one of those but for the tag of a VLAN on this port.
    bool parse_tagged(const rte_mbuf* frame, packet::Summary& summary) const;
    /// Handles any frame. Returns it, or a copy that replaces it, or null if it was punted or dropped.
    rte_mbuf* parse_general(rte_mbuf* frame, packet::Summary& summary);
    packet::Fate admit(rte_mbuf* frame, packet::Summary& summary);
    [[nodiscard]] std::optional<packet::InterfaceId> interface_of(const packet::EthernetHeader& header) const;
    [[nodiscard]] bool is_for_linux(const packet::Summary& summary) const;
    /// Punts the answers to a DHCP client in Linux that go to an address which the router does not have yet.
    [[gnu::noinline]] void punt_dhcp_offers(Burst& burst);
    [[nodiscard]] bool is_dhcp_offer(const ParsedPacket& parsed) const;

    const port::Links* links_ = nullptr;
    const classify::Tables* tables_ = nullptr;
    packet::InterfaceId native_;
    ExceptionPath& exceptions_;
    rte_mempool* pool_;
    const port::Link* link_ = nullptr;  ///< The native interface's.
    std::uint64_t mac_mask_ = 0;        ///< The bits of a frame's first eight bytes that must match its MAC.
    std::vector<std::optional<packet::InterfaceId>> by_vlan_;  ///< Empty if the port has no VLANs.
    counters::Generation generation_{};                        ///< That of `by_vlan_`.
    PathHints path_hints_;
    bool multipath_ = false;
    bool has_linux_ = false;
    std::uint64_t burst_flags_ = 0;
};

}  // namespace sluice::datapath

#pragma once

#include <vector>

#include "sluice/dataplane/burst.hpp"
#include "sluice/dataplane/exits.hpp"

namespace sluice::dataplane {

/// Admits, parses and hashes the frames of one port.
class Ingress {
public:
    /// Frames belong to `native`, unless they carry the tag of a VLAN on it.
    Ingress(const Links& links, packet::InterfaceId native, Exits& exits);

    /// Summarises burst.frames. Those that need no verdict leave by the exits, and the rest close up.
    /// Returns the bytes of them all.
    std::uint64_t parse(Burst& burst, packet::HashKind hash);

private:
    /// Any frame at all. It may be replaced by a copy. Returns whether it stays.
    bool parse_in_full(rte_mbuf*& frame, packet::Summary& summary);
    packet::Fate admit(rte_mbuf* frame, packet::Summary& summary) const;
    [[nodiscard]] std::optional<packet::InterfaceId> interface_of(std::optional<config::VlanId> vlan,
                                                                  unsigned tags) const;

    const Links& links_;
    packet::InterfaceId native_;
    Exits& exits_;
    std::uint64_t mac_ = 0;       ///< The native interface's, as the first eight bytes of a frame would load.
    std::uint64_t mac_mask_ = 0;  ///< The bits of that which must match.
    std::vector<std::optional<packet::InterfaceId>> by_vlan_;  ///< Empty if the port has no VLANs.
};

}  // namespace sluice::dataplane

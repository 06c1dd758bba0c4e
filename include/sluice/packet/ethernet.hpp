#pragma once

#include <optional>

#include "sluice/packet/address.hpp"
#include "sluice/packet/bytes.hpp"
#include "sluice/packet/headers.hpp"

namespace sluice::packet {

inline constexpr unsigned max_vlan_tags = 8;

struct EthernetHeader {
    EtherType type{};  ///< The type after the tags, or a VLAN type past max_vlan_tags.
    unsigned length = ethernet::size;
    unsigned tags = 0;
    std::uint16_t outer_vlan = 0;  ///< Zero also where the tag carries only a priority.
};

/// Returns the IP version of an EtherType, or nothing if it is not IP.
constexpr std::optional<Family> ip_family(EtherType type) {
    if (type != EtherType::ipv4 && type != EtherType::ipv6) return std::nullopt;
    return type == EtherType::ipv4 ? Family::ipv4 : Family::ipv6;
}

/// Parses the header and its VLAN tags. Returns nothing if the frame ends inside them.
inline std::optional<EthernetHeader> parse_ethernet(Bytes frame) {
    for (EthernetHeader header; frame.size() >= header.length; header.length += ethernet::tag_size) {
        constexpr EtherType legacy_qinq{0x9100};
        const std::uint8_t* type = &frame[header.length - 2];
        if (header.tags == 1) header.outer_vlan = load_be16(type - 2) & 0xfff;
        header.type = EtherType{load_be16(type)};
        const bool tagged =
            header.type == EtherType::vlan || header.type == EtherType::qinq || header.type == legacy_qinq;
        if (!tagged || header.tags == max_vlan_tags) return header;
        ++header.tags;
    }
    return std::nullopt;
}

}  // namespace sluice::packet

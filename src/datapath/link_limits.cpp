#include "sluice/datapath/link_limits.hpp"

#include "sluice/packet/rewrite.hpp"
#include "sluice/port/gso.hpp"

namespace sluice::datapath {

bool exceeds(std::uint32_t mtu, const ParsedPacket& parsed, const port::Links& links) {
    const packet::Summary& summary = parsed.summary;
    if (summary.ip_length <= mtu) return false;
    if (eal::is_gso(parsed.frame)) return port::segment_length(parsed.frame) > mtu;
    // A captured TCP segment too long for the link that it came by was many on the wire, merged by offload.
    return eal::origin_of(parsed.frame) == packet::Origin::wire ||
           summary.key.protocol != packet::Protocol::tcp || summary.ip_length <= links[summary.key.in].mtu;
}

packet::Fate fate_on_link(const ParsedPacket& parsed, packet::InterfaceId out, const port::Links& links) {
    const packet::Family family = parsed.summary.key.family();
    const std::uint8_t* ip = ip_bytes(parsed.summary, parsed.frame).data();
    if (packet::hop_limit(family, ip) <= 1) return packet::Fate::ttl_expired;
    const bool may_fragment =
        family == packet::Family::ipv4 &&
        (packet::load_be16(ip + packet::ipv4::fragment) & packet::ipv4::dont_fragment) == 0;
    return may_fragment || !exceeds(links[out].mtu, parsed, links) ? packet::Fate::forward
                                                                   : packet::Fate::too_big;
}

}  // namespace sluice::datapath

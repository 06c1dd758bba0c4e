#include "sluice/packet/plain_groups.hpp"

#include "sluice/arch/vector256.hpp"
#include "sluice/packet/plain.hpp"

namespace sluice::packet {
namespace {

using arch::any;
using arch::broadcast;
using arch::Columns;
using arch::load_columns;

/// The same four bytes of each frame in a group.
using Column = arch::Int32x8;
static_assert(sizeof(Column) == 4 * frames_in_group);

[[SLUICE_AVX2, gnu::always_inline]] inline Column low_half(Column column) {
    return column & broadcast<0xffff>();
}
[[SLUICE_AVX2, gnu::always_inline]] inline Column high_half(Column column) {
    return Column(arch::Uint32x8(column) >> 16);
}
[[SLUICE_AVX2, gnu::always_inline]] inline Column both_halves(Column column) {
    return low_half(column) + high_half(column);
}

[[SLUICE_AVX2]] std::size_t parse_groups(std::span<const std::uint8_t* const> frames,
                                         const std::uint32_t* readable, MacFilter to, InterfaceId in,
                                         Summary* summaries) {
    const Column mac_start = Column{} + static_cast<int>(to.mac),
                 mac_end = Column{} + static_cast<int>(to.mac >> 32);
    const Column mask_start = Column{} + static_cast<int>(to.mask),
                 mask_end = Column{} + static_cast<int>(to.mask >> 32);
    const arch::Vector128 rest_of_head = plain::flags_and_interface(FlowKey::has_ports, in);
    std::size_t done = 0;
    for (; frames.size() - done >= frames_in_group; done += frames_in_group) {
        const std::uint8_t* const* data = &frames[done];
        const auto length = arch::load_vector256(readable + done);
        if (any(length < broadcast<3 * sizeof(arch::Vector128)>())) break;

        const Columns link = load_columns(data, 0);
        const Column type_and_tos = link.fourth;
        if (any(((link.first ^ mac_start) & mask_start) | ((link.second ^ mac_end) & mask_end) |
                (type_and_tos ^ broadcast<plain::ipv4_with_no_options>()) << 8))
            break;

        // The IP header starts two bytes before these, so each has halves of two of its words.
        const auto [total_and_id, fragment_to_protocol, checksum_and_src, src_and_dst] =
            load_columns(data, 16);
        const Column sum_so_far = high_half(type_and_tos) + both_halves(total_and_id) +
                                  both_halves(fragment_to_protocol) + both_halves(checksum_and_src) +
                                  both_halves(src_and_dst);
        const Columns transport = load_columns(data, 32);
        const Column sum = sum_so_far + low_half(transport.first);
        const Column protocol = fragment_to_protocol >> 24;
        const Column is_tcp = protocol == broadcast<static_cast<int>(Protocol::tcp)>();
        const Column is_udp = protocol == broadcast<static_cast<int>(Protocol::udp)>();
        const Column total = low_half(total_and_id << 8) | low_half(total_and_id) >> 8;
        const Column least =
            broadcast<ipv4::size + udp::size>() + (is_tcp & broadcast<tcp::size - udp::size>());
        // A right header sums to 0xffff. A negative difference leaves ones after the shift.
        if (any((both_halves(sum) ^ broadcast<0xffff>()) | ~(is_tcp | is_udp) |
                (fragment_to_protocol & broadcast<swap16(ipv4::more_fragments | ipv4::offset_mask)>()) |
                ((total - least) | (length - total - broadcast<ethernet::size>())) >> 31))
            break;

        static_assert(offsetof(Summary, tcp_flags) == offsetof(Summary, ip_length) + 2 &&
                      offsetof(Summary, ip_offset) == offsetof(Summary, ip_length) + 3);
        const Column ends = total | (transport.fourth >> 8 & is_tcp & broadcast<0xff0000>()) |
                            broadcast<ethernet::size << 24>();
#pragma GCC unroll 8
        for (std::size_t i = 0; i < frames_in_group; ++i) {
            auto* summary = reinterpret_cast<char*>(&summaries[done + i]);
            store(summary, plain::ipv4_key_head(data[i] + ethernet::size) | rest_of_head);
            arch::store_vector256(summary + FlowKey::head_bytes, Column{});
            store(summary + offsetof(Summary, ip_length), ends[i]);
        }
    }
    return done;
}

}  // namespace

std::size_t parse_plain_ipv4_groups(std::span<const std::uint8_t* const> frames,
                                    const std::uint32_t* readable, MacFilter to, InterfaceId in,
                                    Summary* summaries) {
    return arch::has_vector256() ? parse_groups(frames, readable, to, in, summaries) : 0;
}

}  // namespace sluice::packet

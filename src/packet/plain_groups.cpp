#include "sluice/packet/plain_groups.hpp"

#include <immintrin.h>

#include "sluice/packet/plain.hpp"

#define SLUICE_INLINE_AVX2 gnu::target("avx2"), gnu::always_inline

namespace sluice::packet {
namespace {

/// The same four bytes of each frame in a group. Operators work on each lane, and true is -1.
using Column [[gnu::vector_size(4 * frames_in_group)]] = std::int32_t;

struct Columns {
    Column first, second, third, fourth;
};

/// Transposes the 16 bytes from `offset` on.
[[SLUICE_INLINE_AVX2]] inline Columns columns_at(const std::uint8_t* const* frames, std::size_t offset) {
    __m256i rows[4];
#pragma GCC unroll 4
    for (std::size_t i = 0; i < 4; ++i)
        rows[i] = _mm256_set_m128i(load<__m128i>(frames[i + 4] + offset), load<__m128i>(frames[i] + offset));
    const __m256i a = _mm256_unpacklo_epi32(rows[0], rows[1]), b = _mm256_unpacklo_epi32(rows[2], rows[3]);
    const __m256i c = _mm256_unpackhi_epi32(rows[0], rows[1]), d = _mm256_unpackhi_epi32(rows[2], rows[3]);
    return {Column(_mm256_unpacklo_epi64(a, b)), Column(_mm256_unpackhi_epi64(a, b)),
            Column(_mm256_unpacklo_epi64(c, d)), Column(_mm256_unpackhi_epi64(c, d))};
}

/// GCC 12 would build the constant anew from a register at each use, in three instructions.
template <int Value>
[[SLUICE_INLINE_AVX2]] inline Column all() {
    static constexpr Column constant = Column{} + Value;
    Column column;
    asm("vmovdqa %1, %0" : "=x"(column) : "m"(constant));
    return column;
}

[[SLUICE_INLINE_AVX2]] inline bool any(Column column) {
    return _mm256_testz_si256(__m256i(column), __m256i(column)) == 0;
}
[[SLUICE_INLINE_AVX2]] inline Column low_half(Column column) {
    return column & all<0xffff>();
}
[[SLUICE_INLINE_AVX2]] inline Column high_half(Column column) {
    return Column(_mm256_srli_epi32(__m256i(column), 16));
}
[[SLUICE_INLINE_AVX2]] inline Column both_halves(Column column) {
    return low_half(column) + high_half(column);
}

[[gnu::target("avx2")]] std::size_t parse_with_avx2(std::span<const std::uint8_t* const> frames,
                                                    const std::uint32_t* readable, MacFilter to,
                                                    InterfaceId in, Summary* summaries) {
    const Column mac_start = Column{} + static_cast<int>(to.mac),
                 mac_end = Column{} + static_cast<int>(to.mac >> 32);
    const Column mask_start = Column{} + static_cast<int>(to.mask),
                 mask_end = Column{} + static_cast<int>(to.mask >> 32);
    const __m128i rest_of_head = plain::flags_and_interface(FlowKey::has_ports, in);
    std::size_t done = 0;
    for (; frames.size() - done >= frames_in_group; done += frames_in_group) {
        const std::uint8_t* const* data = &frames[done];
        const auto length = Column(_mm256_loadu_si256(reinterpret_cast<const __m256i*>(readable + done)));
        if (any(length < all<3 * sizeof(__m128i)>())) break;

        const Columns link = columns_at(data, 0);
        const Column type_and_tos = link.fourth;
        if (any(((link.first ^ mac_start) & mask_start) | ((link.second ^ mac_end) & mask_end) |
                (type_and_tos ^ all<plain::ipv4_with_no_options>()) << 8))
            break;

        // The IP header starts two bytes before these, so each has halves of two of its words.
        const auto [total_and_id, fragment_to_protocol, checksum_and_src, src_and_dst] = columns_at(data, 16);
        const Column sum_so_far = high_half(type_and_tos) + both_halves(total_and_id) +
                                  both_halves(fragment_to_protocol) + both_halves(checksum_and_src) +
                                  both_halves(src_and_dst);
        const Columns transport = columns_at(data, 32);
        const Column sum = sum_so_far + low_half(transport.first);
        const Column protocol = fragment_to_protocol >> 24;
        const Column is_tcp = protocol == all<static_cast<int>(Protocol::tcp)>();
        const Column is_udp = protocol == all<static_cast<int>(Protocol::udp)>();
        const Column total = low_half(total_and_id << 8) | low_half(total_and_id) >> 8;
        const Column least = all<ipv4::size + udp::size>() + (is_tcp & all<tcp::size - udp::size>());
        // A right header sums to 0xffff. A negative difference leaves ones after the shift.
        if (any((both_halves(sum) ^ all<0xffff>()) | ~(is_tcp | is_udp) |
                (fragment_to_protocol & all<swap16(ipv4::more_fragments | ipv4::offset_mask)>()) |
                ((total - least) | (length - total - all<ethernet::size>())) >> 31))
            break;

        static_assert(offsetof(Summary, tcp_flags) == offsetof(Summary, ip_length) + 2 &&
                      offsetof(Summary, ip_offset) == offsetof(Summary, ip_length) + 3);
        const Column ends =
            total | (transport.fourth >> 8 & is_tcp & all<0xff0000>()) | all<ethernet::size << 24>();
#pragma GCC unroll 8
        for (std::size_t i = 0; i < frames_in_group; ++i) {
            auto* summary = reinterpret_cast<char*>(&summaries[done + i]);
            store(summary, plain::ipv4_key_head(data[i] + ethernet::size) | rest_of_head);
            _mm256_storeu_si256(reinterpret_cast<__m256i*>(summary + FlowKey::head_bytes),
                                _mm256_setzero_si256());
            store(summary + offsetof(Summary, ip_length), ends[i]);
        }
    }
    return done;
}

}  // namespace

std::size_t parse_plain_ipv4_groups(std::span<const std::uint8_t* const> frames,
                                    const std::uint32_t* readable, MacFilter to, InterfaceId in,
                                    Summary* summaries) {
    return __builtin_cpu_supports("avx2") ? parse_with_avx2(frames, readable, to, in, summaries) : 0;
}

}  // namespace sluice::packet

#undef SLUICE_INLINE_AVX2

#include "sluice/cache/homes.hpp"

#include "sluice/arch/vector256.hpp"

namespace sluice::cache {
namespace {

constexpr std::size_t packets_in_group = 8;

/// Handles the packets in whole groups, one in each lane of a vector, and returns their number.
[[SLUICE_AVX2]] std::size_t find_in_groups(std::span<const packet::Summary> packets, Homes::Shape shape,
                                           Homes& homes) {
    constexpr auto low = static_cast<std::uint32_t>(Digest::factor);
    constexpr auto high = static_cast<std::uint32_t>(Digest::factor >> 32);
    std::size_t done = 0;
    for (; packets.size() - done >= packets_in_group; done += packets_in_group) {
        const auto hashes = arch::gather<&packet::Summary::hash>(&packets[done]);
        const arch::Uint32x8 positions = arch::multiply_high(hashes, low) + hashes * high;
        const arch::Uint32x8 firsts = arch::multiply_high(positions, shape.sets) * shape.ways;
        const arch::Uint32x8 tags = hashes * low >> (32 - shape.tag_bits) | 1;
        std::memcpy(&homes.firsts[done], &firsts, sizeof firsts);
        std::memcpy(&homes.tags[done], &tags, sizeof tags);
    }
    return done;
}

}  // namespace

Homes::Homes(std::span<const packet::Summary> packets, Shape shape) {
    for (std::size_t i = arch::has_vector256() ? find_in_groups(packets, shape, *this) : 0;
         i < packets.size(); ++i) {
        const Digest digest{packets[i].hash};
        firsts[i] = digest.set(shape.sets) * shape.ways;
        tags[i] = digest.stored_tag(shape.tag_bits);
    }
}

}  // namespace sluice::cache

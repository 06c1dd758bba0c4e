#pragma once

#include "sluice/packet/address.hpp"
#include "sluice/packet/bytes.hpp"

namespace sluice::packet {

/// An address of either family as a number, with its first bit in the highest place.
__extension__ using AddressBits = unsigned __int128;

inline AddressBits bits_of(const IpAddress& address) {
    const auto half = [&](unsigned at) {
        return __builtin_bswap64(load<std::uint64_t>(address.bytes.data() + at));
    };
    return AddressBits{half(0)} << 64 | half(8);
}

inline IpAddress address_of(Family family, AddressBits bits) {
    IpAddress address{family};
    for (unsigned at = 0; at < address_bytes(family); ++at) address.bytes[at] = bits >> (120 - 8 * at);
    return address;
}

/// The mask of the host bits of a prefix of this length.
constexpr AddressBits host_mask(unsigned length) {
    return length < 128 ? ~AddressBits{} >> length : 0;
}

}  // namespace sluice::packet

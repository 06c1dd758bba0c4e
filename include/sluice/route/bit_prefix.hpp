#pragma once

#include <compare>
#include <cstdint>

#include "sluice/packet/address_bits.hpp"

namespace sluice::route {

using packet::AddressBits;
using packet::bits_of;
using packet::host_mask;

/// The 32 bits at `index`, from 0 to 3. The first are the whole of an IPv4 address.
constexpr std::uint32_t word_of(AddressBits bits, unsigned index) {
    return static_cast<std::uint32_t>(bits >> (96 - 32 * index));
}

struct BitRange {
    AddressBits first = 0;
    AddressBits last = 0;
};

/// A prefix in the form that is quick to sort and compare. In sorted order it comes before those it covers.
struct BitPrefix {
    AddressBits first = 0;
    std::uint8_t length = 0;

    static BitPrefix of(const packet::Prefix& prefix) {
        return {bits_of(prefix.address) & ~host_mask(prefix.length), prefix.length};
    }

    [[nodiscard]] AddressBits last() const { return first | host_mask(length); }
    [[nodiscard]] BitRange range() const { return {first, last()}; }
    [[nodiscard]] bool covers(const BitPrefix& other) const {
        return length <= other.length && (other.first & ~host_mask(length)) == first;
    }

    auto operator<=>(const BitPrefix&) const = default;
};

}  // namespace sluice::route

#include "sluice/config/set.hpp"

namespace sluice::config {

using packet::AddressBits;
using packet::Family;
using packet::host_mask;

AddressRange range_of(const packet::Prefix& prefix) {
    const AddressBits bits = bits_of(prefix.address), open = host_mask(prefix.length);
    return {address_of(prefix.address.family, bits & ~open), address_of(prefix.address.family, bits | open)};
}

void append_prefixes(const AddressRange& range, std::vector<packet::Prefix>& prefixes) {
    const AddressBits last = bits_of(range.high) | host_mask(range.high.bits());
    for (AddressBits first = bits_of(range.low);; ++first) {
        std::uint8_t length = 0;
        while ((first & host_mask(length)) != 0 || (first | host_mask(length)) > last) ++length;
        prefixes.push_back({address_of(range.low.family, first), length});
        first |= host_mask(length);
        if (first == last) return;
    }
}

bool Set::covers(const AddressRange& range) const {
    if (range.low.family == Family::ipv4)
        return ipv4.covers({ipv4_number(range.low), ipv4_number(range.high)});
    return ipv6.covers({bits_of(range.low), bits_of(range.high)});
}

std::vector<packet::Prefix> Set::prefixes() const {
    std::vector<packet::Prefix> all;
    for (const auto& [low, high] : ipv4.ranges())
        append_prefixes({packet::IpAddress::ipv4(low), packet::IpAddress::ipv4(high)}, all);
    for (const auto& [low, high] : ipv6.ranges())
        append_prefixes({address_of(Family::ipv6, low), address_of(Family::ipv6, high)}, all);
    return all;
}

void SetBuilder::add(const AddressRange& range) {
    if (range.low.family == Family::ipv4) {
        ipv4_.push_back({ipv4_number(range.low), ipv4_number(range.high)});
    } else {
        ipv6_.push_back({bits_of(range.low), bits_of(range.high)});
    }
}

void SetBuilder::add(const Set& set) {
    std::ranges::copy(set.ipv4.ranges(), std::back_inserter(ipv4_));
    std::ranges::copy(set.ipv6.ranges(), std::back_inserter(ipv6_));
    std::ranges::copy(set.ports.ranges(), std::back_inserter(ports_));
}

Set SetBuilder::build() && {
    return {Intervals<std::uint32_t>{std::move(ipv4_)}, Intervals<AddressBits>{std::move(ipv6_)},
            Intervals<std::uint16_t>{std::move(ports_)}};
}

}  // namespace sluice::config

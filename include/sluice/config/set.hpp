#pragma once

#include <vector>

#include "sluice/config/intervals.hpp"
#include "sluice/packet/address_bits.hpp"

namespace sluice::config {

struct PortRange {
    std::uint16_t low = 0;
    std::uint16_t high = 65535;

    bool operator==(const PortRange&) const = default;
};

/// Both ends are of one family.
using AddressRange = Range<packet::IpAddress>;

AddressRange range_of(const packet::Prefix& prefix);
/// Appends the fewest prefixes that together are `range`.
void append_prefixes(const AddressRange& range, std::vector<packet::Prefix>& prefixes);

/// Whether a host on another link can have it.
inline bool is_routable(const packet::IpAddress& address) {
    return !address.is_unspecified() && !address.is_multicast() && !address.is_loopback() &&
           !address.is_link_local();
}

inline std::uint32_t ipv4_number(const packet::IpAddress& address) {
    return packet::load_be32(address.bytes.data());
}

/// Addresses or ports, ready to be searched.
struct Set {
    Intervals<std::uint32_t> ipv4;
    Intervals<packet::AddressBits> ipv6;
    Intervals<std::uint16_t> ports;
    bool from_file = false;

    [[nodiscard]] bool has(packet::Family family) const {
        return family == packet::Family::ipv4 ? !ipv4.ranges().empty() : !ipv6.ranges().empty();
    }
    [[nodiscard]] bool has_addresses() const {
        return has(packet::Family::ipv4) || has(packet::Family::ipv6);
    }
    [[nodiscard]] bool has_ports() const { return !ports.ranges().empty(); }
    /// How many ranges it has, once those that overlap or touch are merged.
    [[nodiscard]] std::size_t size() const {
        return ipv4.ranges().size() + ipv6.ranges().size() + ports.ranges().size();
    }

    [[nodiscard]] bool covers(const AddressRange& range) const;
    [[nodiscard]] std::vector<packet::Prefix> prefixes() const;

    bool operator==(const Set&) const = default;
};

class SetBuilder {
public:
    void add(const AddressRange& range);
    void add(PortRange range) { ports_.push_back({range.low, range.high}); }
    void add(const Set& set);

    [[nodiscard]] std::size_t size() const { return ipv4_.size() + ipv6_.size() + ports_.size(); }
    [[nodiscard]] Set build() &&;

private:
    std::vector<Range<std::uint32_t>> ipv4_;
    std::vector<Range<packet::AddressBits>> ipv6_;
    std::vector<Range<std::uint16_t>> ports_;
};

}  // namespace sluice::config

#include "sluice/packet/checksum.hpp"

#include "sluice/packet/headers.hpp"

namespace sluice::packet {

Checksum& Checksum::add(Bytes bytes) {
    if (odd_ && !bytes.empty()) {
        sum_ += bytes.front() << 8U;
        bytes = bytes.subspan(1);
        odd_ = false;
    }
    // The sum is kept in memory order, which RFC 1071 section 2(B) allows.
    std::size_t at = 0;
    for (; at + 4 <= bytes.size(); at += 4) sum_ += load<std::uint32_t>(&bytes[at]);
    for (; at < bytes.size(); ++at) {
        sum_ += bytes[at] << (odd_ ? 8U : 0U);
        odd_ = !odd_;
    }
    return *this;
}

Checksum& Checksum::add_pseudo_header(const IpAddress& src, const IpAddress& dst, Protocol protocol,
                                      std::uint32_t length) {
    Checksum header;
    header.add(src.bytes).add(dst.bytes);
    sum_ += header.sum_ + __builtin_bswap32(length) + swap16(static_cast<std::uint8_t>(protocol));
    return *this;
}

std::uint16_t Checksum::value() const {
    std::uint64_t sum = sum_;
    while (sum > 0xffff) sum = (sum & 0xffff) + (sum >> 16);
    return swap16(static_cast<std::uint16_t>(~sum));
}

void set_ipv4_checksum(std::uint8_t* ip) {
    store_be16(ip + ipv4::checksum, 0);
    store_be16(ip + ipv4::checksum, Checksum{}.add({ip, ipv4::header_length(ip)}).value());
}

}  // namespace sluice::packet

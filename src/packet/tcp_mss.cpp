#include "sluice/packet/tcp_mss.hpp"

#include <algorithm>

#include "sluice/packet/checksum.hpp"
#include "sluice/packet/headers.hpp"

namespace sluice::packet {

void lower_tcp_mss(std::span<std::uint8_t> header, std::uint16_t mss) {
    // RFC 9293 section 3.2.
    constexpr std::uint8_t end_of_options = 0, no_operation = 1, mss_option = 2, mss_option_size = 4;
    if (header.size() <= tcp::size) return;
    const std::size_t end = std::min<std::size_t>(header.size(), (header[tcp::data_offset] >> 4U) * 4U);
    for (std::size_t at = tcp::size, size = 0; at + mss_option_size <= end && header[at] != end_of_options;
         at += size) {
        size = header[at] == no_operation ? 1 : std::max<std::size_t>(header[at + 1], 1);
        std::uint8_t* value = &header[at + 2];
        if (header[at] != mss_option || size != mss_option_size || load_be16(value) <= mss) continue;
        // At an odd offset the value's two bytes change places in the sum.
        const auto in_sum = [&] { return at % 2 == 0 ? load_be16(value) : swap16(load_be16(value)); };
        const std::uint16_t before = in_sum();
        store_be16(value, mss);
        store_be16(&header[tcp::checksum],
                   updated_checksum(load_be16(&header[tcp::checksum]), before, in_sum()));
    }
}

}  // namespace sluice::packet

#pragma once

#include <chrono>
#include <cstdint>
#include <string_view>

#include "sluice/packet/bytes.hpp"

namespace sluice::trace {

/// A LINKTYPE_ number of tcpdump.org's registry. Any value may occur; those that can carry IP have names.
enum class LinkType : std::uint16_t {
    null = 0,
    ethernet = 1,
    ppp = 9,
    raw_legacy = 12,
    raw_openbsd = 14,
    ppp_hdlc = 50,
    pppoe = 51,
    llc_snap = 100,
    raw = 101,
    cisco_hdlc = 104,
    loop = 108,
    linux_cooked = 113,
    ipv4 = 228,
    ipv6 = 229,
    nflog = 239,
    linux_cooked2 = 276,
};

/// One captured frame. It does not own its bytes.
struct Frame {
    std::chrono::nanoseconds time{};  ///< Since 1970; never negative, but not always in order.
    packet::Bytes bytes;
    std::uint32_t wire_length = 0;  ///< At least bytes.size().
    LinkType link = LinkType::ethernet;
    /// Where it was captured: a pcapng's interface, counted from 0, or Linux's index in a capture on `any`.
    std::uint32_t interface = 0;
    std::string_view interface_name;  ///< Empty if the capture does not say.
};

/// A record that claims more captured bytes than this is treated as corrupt.
inline constexpr std::uint32_t max_frame_bytes = 1 << 20;

}  // namespace sluice::trace

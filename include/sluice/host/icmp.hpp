#pragma once

#include "sluice/host/local_interfaces.hpp"
#include "sluice/host/rate_limit.hpp"
#include "sluice/host/reassembler.hpp"

namespace sluice::host {

/// Answers pings and reports errors, in ICMP (RFC 1812 section 4.3) and ICMPv6 (RFC 4443). Each message
/// returns to the MAC that the packet came from, so it needs no route and no neighbour.
class Icmp {
public:
    static constexpr Rate errors_to_each{20, 50};
    static constexpr Rate errors_to_all{1000, 200};
    static constexpr Rate echoes_to_each{2000, 500};
    static constexpr Rate echoes_to_all{10000, 1000};

    /// Both must outlive it.
    Icmp(const LocalInterfaces& interfaces, Output& output) : interfaces_(interfaces), output_(output) {}

    /// A packet to one of the router's addresses.
    void input(const ReceivedFrame& received, Time now);
    /// A packet that was dropped in transit, or rejected. A TCP reset counts as an error here.
    void report_drop(const ReceivedFrame& received, packet::DropCause cause, Time now);

    /// The header of an error message.
    struct Error {
        std::uint8_t type = 0;
        std::uint8_t code = 0;
        std::uint32_t word = 0;
    };

private:
    [[nodiscard]] bool may_answer(const ReceivedFrame& received, const Datagram& datagram) const;
    [[nodiscard]] packet::IpAddress reply_source(const ReceivedFrame& received,
                                                 const Datagram& request) const;
    void echo(const ReceivedFrame& received, const Datagram& last, Reassembler::Reassembled request,
              Time now);
    void send_unreachable(const ReceivedFrame& received, const Datagram& datagram, Time now);
    void send_reset(const ReceivedFrame& received, const Datagram& offender, Time now);
    void send_error(const ReceivedFrame& received, const Datagram& offender, const packet::IpAddress& src,
                    const Error& error);
    void send(const ReceivedFrame& cause, IcmpHeaders headers, Buffer message, std::uint32_t mtu);

    const LocalInterfaces& interfaces_;
    Output& output_;
    Reassembler reassembler_;
    PeerLimiter echoes_{echoes_to_each, echoes_to_all};
    PeerLimiter errors_{errors_to_each, errors_to_all};
    /// Path-MTU discovery has limits of its own, since connections hang without it.
    PeerLimiter size_errors_{errors_to_each, errors_to_all};
    std::uint32_t last_id_ = 0;
};

}  // namespace sluice::host

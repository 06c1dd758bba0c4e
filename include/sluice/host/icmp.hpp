#pragma once

#include "sluice/host/identity.hpp"
#include "sluice/host/rate_limit.hpp"
#include "sluice/host/reassembler.hpp"

namespace sluice::host {

/// Answers pings and reports errors, in ICMP (RFC 1812 section 4.3) and ICMPv6 (RFC 4443). Each message
/// returns to the station that the packet came from, so it needs no route and no neighbour.
class Icmp {
public:
    static constexpr Rate errors_to_each{20, 50};
    static constexpr Rate errors_to_all{1000, 200};
    static constexpr Rate echoes_to_each{2000, 500};
    static constexpr Rate echoes_to_all{10000, 1000};

    /// Both must outlive it.
    Icmp(const Identity& identity, Outlet& outlet) : identity_(identity), outlet_(outlet) {}

    /// A packet to one of the router's addresses.
    void hear(const Arrival& arrival, Time now);
    /// A packet that was dropped on its way through. `mtu` goes with Fate::too_big.
    void report(const Arrival& arrival, packet::Fate reason, std::uint32_t mtu, Time now);

    /// What is wrong, as one family's ICMP puts it.
    struct Problem {
        std::uint8_t type = 0;
        std::uint8_t code = 0;
        std::uint32_t word = 0;
    };

private:
    [[nodiscard]] bool may_answer(const Arrival& arrival, const Datagram& datagram) const;
    void echo(const Arrival& arrival, const Datagram& last, Reassembler::Whole request, Time now);
    void refuse(const Arrival& arrival, const Datagram& datagram, Time now);
    void complain(const Arrival& arrival, const Datagram& offender, const packet::IpAddress& src,
                  const Problem& problem);
    void send(const Arrival& cause, Envelope envelope, Buffer message, std::uint32_t mtu);

    const Identity& identity_;
    Outlet& outlet_;
    Reassembler reassembler_;
    PeerLimiter echoes_{echoes_to_each, echoes_to_all};
    PeerLimiter errors_{errors_to_each, errors_to_all};
    /// Path-MTU discovery has limits of its own, since connections hang without it.
    PeerLimiter size_errors_{errors_to_each, errors_to_all};
    std::uint32_t last_id_ = 0;
};

}  // namespace sluice::host

#pragma once

#include <atomic>

#include "sluice/conntrack/datagram.hpp"
#include "sluice/os/zeroed_array.hpp"

namespace sluice::conntrack {

/// Who has each port of a NAT address, so that an inner address and port keep one outer port whatever they
/// talk to, and share it with no other (RFC 4787, REQ-1 and REQ-3). It takes no lock.
///
/// In each call `from` is a connection's first packet, and `to` that packet with its new source address.
class PortMap {
public:
    /// How many of its candidates an inner endpoint can own.
    static constexpr unsigned own_candidates = 16;

    PortMap() : ports_(slices << 16) {}

    /// The ports to try, from 0: its own, and then others of the same parity and side of 1024. In network
    /// order.
    static std::uint16_t candidate(const Tuple& from, unsigned attempt);

    /// The port that the inner endpoint already has, or else its first free candidate.
    [[nodiscard]] std::optional<std::uint16_t> choose(const Tuple& from, const Tuple& to) const;
    /// These count a connection on the source port of `to`. hold() fails if another endpoint has it.
    bool hold(const Tuple& from, const Tuple& to);
    void release(const Tuple& to);

private:
    /// Each protocol of each address has one. If two share a slice, each just has fewer ports to itself.
    static constexpr std::size_t slices = 64;

    [[nodiscard]] std::atomic<std::uint64_t>& port(const Tuple& to, std::uint16_t port_be) const;

    /// A hash of the inner endpoint, above the number of its connections.
    os::ZeroedArray<std::atomic<std::uint64_t>> ports_;
};

}  // namespace sluice::conntrack

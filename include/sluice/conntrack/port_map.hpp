#pragma once

#include <atomic>

#include "sluice/conntrack/datagram.hpp"
#include "sluice/os/zeroed_array.hpp"

namespace sluice::conntrack {

/// An inner source address and port, and the sequence of NAT ports that are tried for it. Nothing here is
/// seeded, so that a replay chooses the same ports each time. Ports are in network order.
class InnerEndpoint {
public:
    static constexpr unsigned candidates = 16;

    explicit InnerEndpoint(const Tuple& from);

    [[nodiscard]] std::uint32_t hash() const { return hash_; }
    /// The endpoint's own port, and then a run of ports with the same parity and on the same side of 1024.
    /// The run lies in few cache lines.
    [[nodiscard]] std::uint16_t candidate(unsigned attempt) const;

private:
    std::uint32_t hash_;
    std::uint16_t own_be_;
    unsigned lowest_, count_;  ///< The range of ports with that parity and on that side.
    unsigned start_;           ///< Where the run starts in that range.
};

/// The port to try when an endpoint cannot have one to itself: first its own, and then pseudo-random ports
/// that depend on the peer too.
std::uint16_t fallback_port(const Tuple& from, unsigned attempt);

/// Records which inner endpoint owns each port of a NAT address, so that an endpoint keeps one outer port for
/// all its peers and shares it with no other endpoint (RFC 4787, REQ-1 and REQ-3). It takes no lock.
///
/// In each call `to` is a connection's first packet with its new source address.
class PortMap {
public:
    PortMap() : ports_(slices << 16) {}

    /// Prefetches what choose() reads.
    void prefetch(const InnerEndpoint& from, const Tuple& to) const;
    /// The port that the inner endpoint already has, or else its first free candidate.
    [[nodiscard]] std::optional<std::uint16_t> choose(const InnerEndpoint& from, const Tuple& to) const;
    /// hold() takes a reference on the source port of `to`, and release() drops it. hold() fails if another
    /// endpoint owns the port.
    bool hold(const InnerEndpoint& from, const Tuple& to);
    void release(const Tuple& to);

private:
    /// The high half is the hash of the owner, and the low half counts the owner's connections.
    using Port = std::atomic<std::uint64_t>;

    /// A slice holds the 65,536 ports of one protocol on one address. Addresses that share a slice compete
    /// for its ports.
    static constexpr std::size_t slices = 64;

    /// The result is indexed by the port in host order.
    [[nodiscard]] Port* slice_of(const Tuple& to) const;

    os::ZeroedArray<Port> ports_;
};

}  // namespace sluice::conntrack

#pragma once

#include <atomic>

#include "sluice/conntrack/datagram.hpp"
#include "sluice/os/zeroed_array.hpp"

namespace sluice::conntrack {

/// The source address and port of a connection's first packet, and the outer ports that it can own. Nothing
/// here is seeded, so that a replay repeats. Ports are in network order.
class InnerEndpoint {
public:
    static constexpr unsigned candidates = 16;

    explicit InnerEndpoint(const Tuple& from);

    [[nodiscard]] std::uint32_t hash() const { return hash_; }
    /// Its own port, and then a run of the same parity and side of 1024, which lie in few cache lines.
    [[nodiscard]] std::uint16_t candidate(unsigned attempt) const;

private:
    std::uint32_t hash_;
    std::uint16_t own_be_;
    unsigned lowest_, count_;  ///< Of all ports of that parity and side.
    unsigned start_;           ///< Of the run, among those.
};

/// For a connection whose endpoint can own no port: its own, and then ones from all over that differ by the
/// peer too.
std::uint16_t port_to_share(const Tuple& from, unsigned attempt);

/// Who has each port of a NAT address, so that an inner address and port keep one outer port whatever they
/// talk to, and share it with no other (RFC 4787, REQ-1 and REQ-3). It takes no lock.
///
/// In each call `to` is a connection's first packet with its new source address.
class PortMap {
public:
    PortMap() : ports_(slices << 16) {}

    /// Brings in what choose() reads.
    void prefetch(const InnerEndpoint& from, const Tuple& to) const;
    /// The port that the inner endpoint already has, or else its first free candidate.
    [[nodiscard]] std::optional<std::uint16_t> choose(const InnerEndpoint& from, const Tuple& to) const;
    /// These count a connection on the source port of `to`. hold() fails if another endpoint has it.
    bool hold(const InnerEndpoint& from, const Tuple& to);
    void release(const Tuple& to);

private:
    /// The hash of the inner endpoint, above the number of its connections.
    using Port = std::atomic<std::uint64_t>;

    /// Each protocol of each address has one. If two share a slice, each just has fewer ports to itself.
    static constexpr std::size_t slices = 64;

    /// By port, in host order.
    [[nodiscard]] Port* slice_of(const Tuple& to) const;

    os::ZeroedArray<Port> ports_;
};

}  // namespace sluice::conntrack

#pragma once

#include <array>
#include <atomic>
#include <optional>

#include "sluice/config/match.hpp"
#include "sluice/conntrack/datagram.hpp"
#include "sluice/os/zeroed_array.hpp"

namespace sluice::conntrack {

/// The ports that source NAT chooses from, unless its entry names others.
constexpr config::PortRange high_ports{1024, 65535};

/// Whether a port lies in the range. Without a range, any port does.
constexpr bool allows(std::optional<config::PortRange> range, std::uint16_t port) {
    return !range || (range->low <= port && port <= range->high);
}

/// Records which inner endpoint (an address, protocol and port) owns each port of a NAT address, so that an
/// endpoint keeps one outer port for all its peers and shares it with no other endpoint (RFC 4787, REQ-1 and
/// REQ-3). A hash table has each endpoint's port, and a bitmap has the ports that are taken. Neither takes a
/// lock. No choice of a port depends on a secret, so a replay chooses the same ports each time.
///
/// Ports are in host order.
class PortMap {
public:
    /// An inner endpoint on one NAT address. Only the PortMap reads the members.
    struct Endpoint {
        std::uint64_t key;     ///< A secret hash, which stands for the endpoint in the hash table.
        std::uint32_t spread;  ///< A fixed hash, which says where the search for a free port starts.
        std::uint16_t bitmap;
        std::uint16_t own_port;
        bool is_well_known;
    };

    explicit PortMap(std::size_t max_connections);

    /// `from` is a connection's first packet, and `to` is the same with its new source address.
    [[nodiscard]] Endpoint endpoint_of(const Tuple& from, const Tuple& to) const;
    void prefetch(const Endpoint& endpoint) const;

    /// The port that the endpoint owns, if it has one.
    [[nodiscard]] std::optional<std::uint16_t> port_of(const Endpoint& endpoint) const;
    /// A port of the range that no endpoint owns, if there is one. Attempt 0 prefers the endpoint's own port,
    /// and each attempt prefers one with the same parity. Without a range, the port is on the same side of
    /// 1024 if possible, and otherwise one of `high_ports`.
    [[nodiscard]] std::optional<std::uint16_t> free_port(const Endpoint& endpoint,
                                                         std::optional<config::PortRange> range,
                                                         unsigned attempt) const;

    /// hold() takes a reference on a port, and release() drops it. hold() fails if another endpoint owns the
    /// port, if this endpoint owns another port, or if it has 65,535 references already.
    bool hold(const Endpoint& endpoint, std::uint16_t port);
    void release(const Endpoint& endpoint, std::uint16_t port);

private:
    /// Zero, or from the top 32 bits of an endpoint's key, 16 of its port and 16 that count its connections.
    using Slot = std::atomic<std::uint64_t>;
    using Bucket = std::array<Slot, 8>;
    /// A slot, and what it held when it was read.
    struct Found {
        Slot* slot = nullptr;
        std::uint64_t word = 0;
    };

    /// The ports of one protocol on one address. Addresses that share a bitmap compete for its ports.
    struct alignas(64) Bitmap {
        std::array<std::atomic<std::uint64_t>, 65536 / 64> words;
        /// By parity: zero, or a long range in which a search has found no port since one was last released.
        std::array<std::atomic<std::uint32_t>, 2> exhausted;

        /// Marks a port as taken or as free. Returns false if it was so already.
        bool set(std::uint16_t port, bool is_taken);
        std::optional<std::uint16_t> find_free(config::PortRange range, unsigned parity, std::uint32_t start);
    };

    /// An endpoint may be in either of two buckets.
    [[nodiscard]] std::array<Bucket*, 2> buckets_of(const Endpoint& endpoint) const;
    /// The endpoint's slot, or else an empty slot in the emptier of its buckets, or else none.
    [[nodiscard]] Found find(const Endpoint& endpoint) const;

    const std::uint64_t seed_;
    os::ZeroedArray<Bucket> buckets_;
    os::ZeroedArray<Bitmap> bitmaps_;
};

}  // namespace sluice::conntrack

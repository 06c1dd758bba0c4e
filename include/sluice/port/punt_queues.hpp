#pragma once

#include <array>
#include <span>
#include <vector>

#include "sluice/eal/ring.hpp"
#include "sluice/os/wakeup.hpp"
#include "sluice/port/links.hpp"

namespace sluice::port {

/// A request from a worker to the host thread.
struct PuntRequest {
    /// Each kind has a queue of its own, so that a flood of one cannot crowd out another.
    enum class Kind : std::uint8_t {
        discovery,  ///< `frame` is ARP, neighbour discovery or an MLD query, not yet validated.
        resolve,    ///< A packet waits for `neighbor`, or went to it while it was stale. There is no frame.
        local,      ///< `frame` is an IP packet to one of the router's addresses.
        error,      ///< `frame` was dropped for `cause`, which may call for an answer.
        routing,    ///< As `local`, for a routing protocol.
    };
    static constexpr std::size_t kinds = 5;

    rte_mbuf* frame = nullptr;  ///< As it arrived, perhaps chained. Whoever takes the request frees it.
    config::OnLink neighbor;
    packet::DropCause cause;
    packet::InterfaceId in{};
    std::uint8_t payload_offset = 0;  ///< Where the Ethernet header and its tags end.
    Kind kind{};
};

/// A port's queue for frames from threads that have no TX queue of their own there.
using TxRing = eal::Ring<rte_mbuf*>;

/// The bounded queues between the workers and the host thread. A full one refuses new requests.
class PuntQueues {
public:
    static constexpr unsigned frame_slots = 512;
    static constexpr unsigned resolve_slots = 16384;

    explicit PuntQueues(std::span<TxRing> tx_rings) : tx_rings_(tx_rings) {}

    /// For workers. On false the frame is still theirs.
    bool post(const PuntRequest& request);

    /// Fills the front of `requests` from one kind's queue and returns how many.
    std::size_t take(PuntRequest::Kind kind, std::span<PuntRequest> requests);
    /// Sleeps until a request comes, for at most `time`. Each wake-up costs a worker a system call.
    void wait(std::chrono::nanoseconds time);

    /// Sends a whole, untagged Ethernet frame; a VLAN's tag is added here. Frees it if the queue is full.
    bool send(const Link& link, rte_mbuf* frame);

    /// Frees the frames of the requests that are still queued.
    void discard();

private:
    std::span<TxRing> tx_rings_;
    std::array<eal::Ring<PuntRequest>, PuntRequest::kinds> queues_{
        eal::Ring<PuntRequest>{frame_slots}, eal::Ring<PuntRequest>{resolve_slots},
        eal::Ring<PuntRequest>{frame_slots}, eal::Ring<PuntRequest>{frame_slots},
        eal::Ring<PuntRequest>{frame_slots}};
    os::Wakeup wakeup_;
};

}  // namespace sluice::port

#pragma once

#include <atomic>
#include <utility>
#include <vector>

#include "sluice/datapath/burst.hpp"
#include "sluice/eal/clock.hpp"
#include "sluice/snapshot/snapshot.hpp"

namespace sluice::datapath {

/// The first packets of up to a burst of flows, as they arrived.
struct Requests {
    ByPacket<packet::Summary> summaries;
    ByPacket<rte_mbuf*> frames{};
    ByPacket<config::ConnectionState> states{};  ///< Where connections are tracked. None has a connection.
    std::size_t count = 0;

    [[nodiscard]] std::span<const packet::Summary> packets() const { return {summaries.data(), count}; }
};

/// What goes to the slow path and back.
struct alignas(64) MissBatch {
    /// Between close() and `answered`, these are the slow path's: it reads the first and writes the rest.
    Requests requests;
    alignas(64) ByPacket<classify::Verdict> verdicts;
    ByPacket<packet::Summary> routed;  ///< The requests in `has_dnat`, after destination NAT.
    BurstMask has_dnat = 0;
    snapshot::Revision answered_in{};
    std::atomic<bool> answered = false;

    alignas(64) snapshot::Epoch opened_in{};
    eal::Cycles opened_at = 0;
    std::uint32_t first_follower = 0;  ///< Zero for none.
    std::uint32_t last_follower = 0;

    [[nodiscard]] bool is_answered() const { return answered.load(std::memory_order_acquire); }
    void answer(const snapshot::Snapshot& snapshot);
};

/// One worker's cache-miss table and queue. A flow's first miss becomes a request in the open batch; its
/// later packets follow that request. Batches leave oldest first. Only the constructor allocates.
///
/// Requests are numbered as they come, and those that wait are one range of numbers. So the table, a hash
/// of chains through those numbers, needs no deletion: a number below the range ends a chain. That is
/// why it is not an rte_hash, which would cost an insertion and a deletion for every miss.
class MissQueue {
public:
    struct Added {
        std::size_t requests = 0;
        std::size_t followers = 0;
        BurstMask rest = 0;
    };

    /// At most `capacity` packets wait.
    explicit MissQueue(std::size_t capacity);

    /// Takes the first packets of `mask`: as many as there is room for, here and in the open batch.
    /// There must be room() for one. Unless it `coalesces`, each packet becomes a request, so that all leave
    /// in the order of arrival.
    Added add(const Burst& burst, BurstMask mask, snapshot::Epoch epoch, eal::Cycles now,
              bool coalesces = true);
    /// Whether a packet of this flow waits.
    [[nodiscard]] bool has_flow(const packet::Summary& summary) const;

    /// How many requests the open batch has. At burst_size it must be closed before the next add().
    [[nodiscard]] std::size_t gathered() const { return open_count_; }
    [[nodiscard]] eal::Cycles gathering_since() { return batch(open_).opened_at; }
    /// Ends the open batch's filling, and returns it for an answer.
    MissBatch& close();
    /// The oldest closed batch, answered or not.
    [[nodiscard]] MissBatch* oldest() { return oldest_ == open_ ? nullptr : &batch(oldest_); }

    /// Forgets the oldest batch, after giving each follower and its request's position to `take`, in order
    /// of arrival. The requests' own frames are the caller's to take first.
    template <class Take>
    void release_oldest(Take take) {
        MissBatch& done = batch(oldest_++);
        waiting_ -= done.requests.count;
        for (std::uint32_t at = done.first_follower; at != 0; --waiting_) {
            Follower& follower = followers_[at];
            take(follower.frame, follower.summary, follower.request);
            at = std::exchange(follower.next, std::exchange(free_follower_, at));
        }
    }

    [[nodiscard]] std::size_t waiting() const { return waiting_; }
    /// How many more packets are sure to fit.
    [[nodiscard]] std::size_t room() const {
        return std::min(capacity_ - waiting_,
                        (batches_.size() - (open_ - oldest_)) * burst_size - open_count_);
    }

private:
    using Request = std::uint64_t;  ///< Its batch's number times burst_size, plus its position there.
    enum class BatchByte : std::uint8_t {};
    struct ChainLink {
        Request earlier = 0;
        std::uint64_t hash = 0;  ///< Saves reading the key, which a slow-path lcore's CPU may hold.
    };
    struct Follower {
        packet::Summary summary;
        rte_mbuf* frame = nullptr;
        std::uint32_t next = 0;
        std::uint32_t request = 0;
    };

    MissBatch& batch(std::uint64_t number) { return batches_[number & (batches_.size() - 1)]; }
    /// Zero if there is none.
    [[nodiscard]] Request find(const packet::FlowKey& key, std::uint64_t hash) const;
    /// If a request of its flow waits, queues the packet behind that and returns true.
    bool follow(rte_mbuf* frame, const packet::Summary& summary, std::uint64_t hash);

    std::size_t capacity_;
    std::vector<MissBatch> batches_;
    std::vector<Request> buckets_;  ///< The newest request of each chain.
    std::vector<ChainLink> links_;  ///< One for each request.
    /// By the packet's own hash, which is at hand: the low byte of the newest batch to have such a request.
    std::vector<BatchByte> filter_;
    std::vector<Follower> followers_;
    std::uint64_t seed_;
    std::uint64_t oldest_ = 1;
    std::uint64_t open_ = 1;
    std::size_t open_count_ = 0;
    std::size_t waiting_ = 0;
    std::uint32_t free_follower_ = 1;
};

}  // namespace sluice::datapath

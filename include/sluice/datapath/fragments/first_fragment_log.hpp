#pragma once

#include <array>
#include <atomic>
#include <optional>
#include <vector>

#include "sluice/datapath/fragments/first_fragment.hpp"
#include "sluice/os/random.hpp"

namespace sluice::datapath {

/// The latest first fragments of all workers. A later fragment that comes by another link than its first,
/// and so perhaps to another worker, finds the first here.
///
/// The records lie in a ring, and those of one hash bucket are chained from the newest to the oldest. Each is
/// a seqlock whose readers and writers give up and never wait. Only the constructor allocates.
class FirstFragmentLog {
public:
    /// `datagram` is from packet::datagram_of().
    void add(const packet::FlowKey& datagram, const FirstFragment& first);
    /// The datagram's latest first fragment that came by another interface than `in`.
    [[nodiscard]] std::optional<FirstFragment> find(const packet::FlowKey& datagram, packet::InterfaceId in,
                                                    cache::Time now) const;
    /// It rises after each add().
    [[nodiscard]] std::uint64_t version() const { return finished_; }

private:
    static constexpr std::size_t capacity = 4096;
    /// Records are numbered from 1.
    static constexpr std::uint64_t none = 0, busy = UINT64_MAX;

    struct Record {
        packet::FlowKey datagram;
        FirstFragment first;
    };
    using Words = std::array<std::uint64_t, sizeof(Record) / sizeof(std::uint64_t)>;
    struct alignas(64) Slot {
        std::atomic<std::uint64_t> number;
        std::atomic<std::uint64_t> previous;  ///< The number of the next record in the chain.
        std::atomic<std::uint64_t> hash;
        std::array<std::atomic<std::uint64_t>, std::tuple_size_v<Words>> words;
    };

    const std::uint64_t seed_ = os::secret_seed();
    std::vector<Slot> slots_ = std::vector<Slot>(capacity);
    std::vector<std::atomic<std::uint64_t>> newest_ = std::vector<std::atomic<std::uint64_t>>(2 * capacity);
    std::atomic<std::uint64_t> begun_ = 0;
    std::atomic<std::uint64_t> finished_ = 0;
};

}  // namespace sluice::datapath

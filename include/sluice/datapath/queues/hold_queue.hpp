#pragma once

#include <optional>
#include <vector>

#include "sluice/datapath/exception_path.hpp"

namespace sluice::datapath {

/// One worker's packets that wait for a neighbour's MAC, oldest first. Their frames are as they arrived. They
/// stay with their worker so that later packets of their flow cannot overtake them. Only the constructor
/// allocates.
class HoldQueue {
public:
    static constexpr std::size_t capacity = 1024;
    static constexpr std::uint16_t capacity_per_neighbor = 128;

    HoldQueue(const WorkerClock& clock, Release release, ExceptionPath& exceptions);

    /// Releases every packet to be tried with the new neighbours. If the routes or rules have changed too, it
    /// takes the whole pipeline again. Call it after the stages have adopted the snapshot.
    void adopt(const snapshot::Snapshot& snapshot);

    /// Takes a packet of Departures::unresolved, and has the host ask for its neighbour.
    void hold(const Burst& burst, std::size_t i);

    /// Drops the packets whose neighbour has not answered in time.
    void expire() {
        if (size_ != 0) drop_until(clock_.cycles);
    }
    void drop_all() { drop_until(~eal::Cycles{0}); }

private:
    struct HeldPacket {
        ParsedPacket parsed;
        classify::Verdict verdict;
        std::optional<conntrack::Tuple> translation;
        config::OnLink neighbor;
        eal::Cycles deadline = 0;
    };

    std::uint16_t& count_for(const config::OnLink& neighbor) {
        return per_neighbor_[snapshot::hash_of(neighbor, seed_) % per_neighbor_.size()];
    }
    /// What it returns lasts until the next hold().
    const HeldPacket& pop();
    void drop(const HeldPacket& held, packet::Fate reason);
    void drop_until(eal::Cycles time);

    const WorkerClock& clock_;
    Release release_;
    ExceptionPath& exceptions_;
    const snapshot::Adjacencies* adjacencies_ = nullptr;
    snapshot::Revision revision_{};

    std::vector<HeldPacket> packets_;
    std::array<std::uint16_t, 4096> per_neighbor_{};  ///< By hash; neighbours that collide share a limit.
    std::uint64_t seed_;
    std::size_t first_ = 0;
    std::size_t size_ = 0;
    Burst released_;
};

}  // namespace sluice::datapath

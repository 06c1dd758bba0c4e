#pragma once

#include <vector>

#include "sluice/dataplane/burst.hpp"
#include "sluice/dataplane/exits.hpp"

namespace sluice::dataplane {

/// A worker's queue of packets that others received for it.
using Inbox = Ring<Parcel>;
inline constexpr unsigned inbox_slots = 2048;

/// RSS in software: shares one queue's packets among all workers, each flow always to the same one.
class Spreader {
public:
    Spreader(std::span<Inbox> inboxes, std::size_t self)
        : inboxes_(inboxes), self_(self), outboxes_(inboxes.size()) {}

    /// Takes the other workers' packets out of `burst`. The last call's must have been sent or dropped.
    void take_others(Burst& burst);
    /// Hands over as many of them as there is room for, and returns whether that was all.
    bool send();
    void drop_unsent(Exits& exits, packet::Fate reason);

private:
    struct Outbox {
        std::array<Parcel, burst_size> parcels;
        std::size_t sent = 0;
        std::size_t count = 0;
    };
    std::span<Inbox> inboxes_;
    std::size_t self_;
    std::vector<Outbox> outboxes_;
};

}  // namespace sluice::dataplane

#pragma once

#include <vector>

#include "sluice/datapath/burst.hpp"
#include "sluice/datapath/exception_path.hpp"

namespace sluice::datapath {

/// A worker's queue of packets that others received for it.
using Inbox = eal::Ring<ParsedPacket>;
inline constexpr unsigned inbox_slots = 2048;

/// RSS in software: shares one queue's packets among all workers, each flow always to the same one.
class SoftwareRss {
public:
    SoftwareRss(std::span<Inbox> inboxes, std::size_t self)
        : inboxes_(inboxes), self_(self), outboxes_(inboxes.size()) {}

    /// Takes the other workers' packets out of `burst`. The last call's must have been sent or dropped.
    /// With `joins_fragments`, all the fragments of a datagram go to one worker.
    void take_others(Burst& burst, bool joins_fragments);
    /// Hands over as many of them as there is room for, and returns whether that was all.
    bool send();
    void drop_unsent(ExceptionPath& exceptions, packet::Fate reason);

private:
    struct Outbox {
        std::array<ParsedPacket, burst_size> packets;
        std::size_t sent = 0;
        std::size_t count = 0;
    };
    std::span<Inbox> inboxes_;
    std::size_t self_;
    std::vector<Outbox> outboxes_;
};

}  // namespace sluice::datapath

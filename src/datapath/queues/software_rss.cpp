#include "sluice/datapath/queues/software_rss.hpp"

#include "sluice/conntrack/datagram.hpp"

namespace sluice::datapath {
namespace {

/// Whole UDP datagrams go by their addresses too, or they could pass their flow's fragments. TCP avoids
/// fragments.
packet::FlowKey key_for_fragments(const packet::Summary& summary, const rte_mbuf* frame) {
    const packet::FlowKey& key = summary.key;
    if (key.protocol == packet::Protocol::tcp &&
        !conntrack::Datagram::of(summary, ip_bytes(summary, frame)).is_fragment)
        return key;
    return packet::FlowKey::of(key.src(), key.dst(), {});
}

}  // namespace

void SoftwareRss::take_others(Burst& burst, bool joins_fragments) {
    std::size_t kept = 0;
    for (std::size_t i = 0; i < burst.count; ++i) {
        // Not the summary's hash: a reload can change that, and only one that turns tracking on or off may
        // move a flow to another worker.
        const packet::FlowKey key = joins_fragments ? key_for_fragments(burst.summaries[i], burst.frames[i])
                                                    : burst.summaries[i].key.without_path_hint();
        const std::size_t worker = (packet::keyed_hash(key, 0) >> 32) * outboxes_.size() >> 32;
        if (worker == self_) {
            burst.summaries[kept] = burst.summaries[i];
            burst.frames[kept++] = burst.frames[i];
        } else {
            Outbox& outbox = outboxes_[worker];
            outbox.packets[outbox.count++] = {burst.summaries[i], burst.frames[i]};
        }
    }
    burst.count = kept;
}

bool SoftwareRss::send() {
    bool all_sent = true;
    for (std::size_t worker = 0; worker < outboxes_.size(); ++worker) {
        Outbox& outbox = outboxes_[worker];
        if (outbox.count == 0) continue;
        outbox.sent += inboxes_[worker].push({&outbox.packets[outbox.sent], outbox.count - outbox.sent});
        if (outbox.sent == outbox.count) {
            outbox.sent = outbox.count = 0;
        } else {
            all_sent = false;
        }
    }
    return all_sent;
}

void SoftwareRss::drop_unsent(ExceptionPath& exceptions, packet::Fate reason) {
    for (Outbox& outbox : outboxes_) {
        for (std::size_t i = outbox.sent; i < outbox.count; ++i) exceptions.drop(outbox.packets[i], reason);
        outbox.sent = outbox.count = 0;
    }
}

}  // namespace sluice::datapath

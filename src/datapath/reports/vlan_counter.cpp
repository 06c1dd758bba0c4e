#include "sluice/datapath/reports/vlan_counter.hpp"

#include <algorithm>
#include <utility>

#include "sluice/packet/ethernet.hpp"

namespace sluice::datapath {

void VlanCounter::adopt(const snapshot::Snapshot& snapshot) {
    if (std::exchange(generation_, snapshot.generation) == snapshot.generation) return;
    for (Port& port : ports_) port.has_vlans = false;
    for (const packet::InterfaceId id : snapshot.links->ids()) {
        const port::Link& link = (*snapshot.links)[id];
        if (!link.vlan) continue;
        Port& port = ports_[static_cast<std::size_t>(link.port)];
        if (!std::exchange(port.has_vlans, true)) port.by_tag.fill(no_vlan);
        port.by_tag[static_cast<std::size_t>(*link.vlan)] = id;
    }
}

VlanCounter::Frame VlanCounter::Frame::of(const rte_mbuf* frame) {
    using namespace packet;
    const std::uint8_t* data = eal::data_of(frame);
    const bool is_tagged = frame->data_len >= ethernet::size + ethernet::tag_size &&
                           EtherType{load_be16(data + ethernet::type)} == EtherType::vlan;
    return {is_tagged ? load_be16(data + ethernet::size) % std::uint32_t{tags} : 0, frame->pkt_len};
}

// Each run of frames with one tag is summed in registers, and added to its counter once.
void VlanCounter::count(port::PortId port, counters::TrafficCounter counters::PortCounters::* direction,
                        std::size_t frames, auto frame_at) {
    const auto& by_tag = ports_[static_cast<std::size_t>(port)].by_tag;
    std::uint32_t tag = 0;
    std::size_t first = 0;
    std::uint64_t bytes = 0;
    const auto end_run = [&](std::size_t end) {
        if (const packet::InterfaceId id = by_tag[tag]; id != no_vlan)
            (counters_.vlans[static_cast<std::size_t>(id)].*direction).add(end - first, bytes);
        first = end;
        bytes = 0;
    };
    for (std::size_t i = 0; i < frames; ++i) {
        const Frame frame = frame_at(i);
        if (frame.tag != tag) end_run(i);
        tag = frame.tag;
        bytes += frame.length;
    }
    end_run(frames);
}

void VlanCounter::count_received(port::PortId port, std::span<rte_mbuf* const> frames) {
    count(port, &counters::PortCounters::rx, frames.size(),
          [&](std::size_t i) { return Frame::of(frames[i]); });
}

void VlanCounter::note_offered(std::span<rte_mbuf* const> frames) {
    std::ranges::transform(frames, offered_.begin(), Frame::of);
}

void VlanCounter::count_sent(port::PortId port, std::size_t sent) {
    count(port, &counters::PortCounters::tx, sent, [&](std::size_t i) { return offered_[i]; });
}

}  // namespace sluice::datapath

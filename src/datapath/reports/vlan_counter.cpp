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

void VlanCounter::for_each_run(port::PortId port, std::span<rte_mbuf* const> frames, auto visit) const {
    using namespace packet;
    // The EtherType and the tag. An mbuf has room for both even if its frame is shorter.
    const auto type_and_tag = [](const rte_mbuf* frame) { return eal::data_of(frame) + ethernet::type; };
    for (auto next = frames.begin(); next != frames.end();) {
        const auto first = next;
        const std::uint8_t* const header = type_and_tag(*first);
        const auto word = load<std::uint32_t>(header);
        std::uint64_t bytes = 0;
        do bytes += (*next++)->pkt_len;
        while (next != frames.end() && load<std::uint32_t>(type_and_tag(*next)) == word);
        if (EtherType{load_be16(header)} != EtherType::vlan) continue;
        const InterfaceId vlan = ports_[static_cast<std::size_t>(port)].by_tag[load_be16(header + 2) % tags];
        if (vlan != no_vlan)
            visit(Run{vlan, static_cast<std::size_t>(first - frames.begin()),
                      static_cast<std::size_t>(next - frames.begin()), bytes});
    }
}

void VlanCounter::count_received(port::PortId port, std::span<rte_mbuf* const> frames) {
    for_each_run(port, frames, [&](Run run) {
        counters_.vlans[static_cast<std::size_t>(run.vlan)].rx.add(run.end - run.first, run.bytes);
    });
}

void VlanCounter::note_offered(port::PortId port, std::span<rte_mbuf* const> frames) {
    offered_count_ = 0;
    for_each_run(port, frames, [&](Run run) { offered_[offered_count_++] = run; });
}

void VlanCounter::count_sent(std::span<rte_mbuf* const> frames, std::size_t sent) {
    for (Run run : std::span{offered_}.first(offered_count_)) {
        for (; run.end > std::max(run.first, sent); --run.end) run.bytes -= frames[run.end - 1]->pkt_len;
        counters_.vlans[static_cast<std::size_t>(run.vlan)].tx.add(run.end - run.first, run.bytes);
    }
}

}  // namespace sluice::datapath

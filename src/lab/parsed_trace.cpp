#include "sluice/lab/parsed_trace.hpp"

#include <algorithm>

#include "sluice/config/input_error.hpp"
#include "sluice/trace/link_layer.hpp"
#include "sluice/trace/progress.hpp"

namespace sluice::lab {
namespace {

using packet::FlowKey;

/// The later fragments of an ICMP packet have a key of their own, but not a 5-tuple of their own.
std::uint64_t count_five_tuples(const std::vector<FlowKey>& keys) {
    std::uint64_t with_ports = 0;
    KeyIndex portless;
    for (FlowKey key : keys) {
        key.flags &= ~FlowKey::later_fragment;
        if (key.has(FlowKey::has_ports)) {
            ++with_ports;
        } else {
            portless.number(key);
        }
    }
    return with_ports + portless.size();
}

FlowKey destination_of(const FlowKey& key) {
    return {.dst_head = key.dst_head,
            .flags = static_cast<std::uint8_t>(key.flags & FlowKey::ipv6),
            .dst_tail = key.dst_tail};
}

void key_by_destination(ParsedTrace& trace) {
    KeyIndex destinations;
    for (TracePacket& packet : trace.packets)
        packet.key = destinations.number(destination_of(trace.keys[packet.key]));
    trace.keys = std::move(destinations).take_keys();
}

}  // namespace

KeyNumber KeyIndex::number(const FlowKey& key) {
    if (keys_.size() * 2 >= slots_.size()) grow();
    const auto hash = static_cast<std::uint32_t>(packet::keyed_hash(key, 0x736c75696365));
    for (std::size_t at = hash;; ++at) {
        Slot& slot = slots_[at & (slots_.size() - 1)];
        if (slot.number == never) {
            slot = {hash, static_cast<KeyNumber>(keys_.size())};
            keys_.push_back(key);
        }
        if (slot.hash == hash && keys_[slot.number] == key) return slot.number;
    }
}

void KeyIndex::grow() {
    std::vector<Slot> larger(std::max<std::size_t>(1024, slots_.size() * 2));
    const std::size_t mask = larger.size() - 1;
    for (const Slot& slot : slots_) {
        if (slot.number == never) continue;
        std::size_t at = slot.hash & mask;
        while (larger[at].number != never) at = (at + 1) & mask;
        larger[at] = slot;
    }
    slots_ = std::move(larger);
}

void TraceBuilder::add(Time time, const packet::Summary& packet) {
    constexpr Time longest_trace = std::chrono::years{100};
    if (packets_.size() == never - 1) {
        throw config::InputError("the trace has over four billion packets; split it with `editcap -c`");
    }
    if (packets_.empty() || time < latest_stamp_ - std::chrono::seconds{1}) latest_stamp_ = time;
    const Time step = std::max(time - latest_stamp_, Time{});
    latest_stamp_ += step;
    const Time elapsed = packets_.empty() ? Time{} : std::min(packets_.back().time + step, longest_trace);
    packets_.push_back({elapsed, index_.number(packet.key), packet.ip_length, packet.tcp_flags});
}

ParsedTrace TraceBuilder::finish(KeyKind key_kind) && {
    ParsedTrace trace{
        .key_kind = key_kind, .keys = std::move(index_).take_keys(), .packets = std::move(packets_)};
    trace.frames = trace.packets.size();
    trace.five_tuples = count_five_tuples(trace.keys);
    if (key_kind == KeyKind::destination) key_by_destination(trace);
    return trace;
}

ParsedTrace parse_trace(trace::CaptureReader& reader, KeyKind key_kind) {
    trace::Progress progress{"reading", "packets"};
    TraceBuilder builder;
    while (const auto frame = reader.next()) {
        if (reader.frames_read() % 4096 == 0) progress.update(reader.frames_read(), reader.share_read());
        const auto ip = trace::find_ip(*frame);
        if (!ip) continue;
        const auto parsed = packet::parse_ip(ip->family, ip->bytes, ip->wire_length, packet::Origin::capture);
        if (parsed.has_key) builder.add(frame->time, parsed.summary);
    }
    ParsedTrace trace = std::move(builder).finish(key_kind);
    trace.frames = reader.frames_read();
    return trace;
}

}  // namespace sluice::lab

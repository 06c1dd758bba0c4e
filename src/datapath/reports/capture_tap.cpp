#include "sluice/datapath/reports/capture_tap.hpp"

#include "sluice/classify/steering.hpp"
#include "sluice/conntrack/translate.hpp"
#include "sluice/packet/ethernet.hpp"

namespace sluice::datapath {
namespace {

bool wants(const snapshot::ActiveCapture& active, packet::Fate fate, classify::RuleId rule) {
    return (!active.capture->only_drops || is_drop(fate)) && (!active.capture->rule || active.rule == rule);
}

/// The packets that NAT changes, or would have changed had they not been dropped.
BurstMask changed_by_nat(const Burst& burst) {
    return burst.marks.translated | burst.marks.has_dnat;
}

/// Copies as much of a frame as fits into `room`, and translates the copy. Empty if NAT leaves the frame
/// alone.
packet::Bytes translated_copy(const Burst& burst, std::size_t i, std::span<std::uint8_t> room) {
    if ((changed_by_nat(burst) & bit_of(i)) == 0) return {};
    const packet::Summary& summary = burst.summaries[i];
    const std::span copy = room.first(std::min<std::size_t>(room.size(), burst.frames[i]->data_len));
    std::copy_n(eal::data_of(burst.frames[i]), copy.size(), copy.data());
    conntrack::translate(
        conntrack::Datagram::of(summary, copy.subspan(summary.ip_offset)),
        (burst.marks.translated & bit_of(i)) != 0 ? burst.translation(i) : burst.routed()[i].key);
    return copy;
}

BurstMask candidates_after_nat(const capture::Filter& filter, const Burst& burst, BurstMask mask) {
    ByPacket<std::array<std::uint8_t, capture::Filter::reach>> copies;
    capture::Filter::Frames starts;
    for_each_packet(mask, [&](std::size_t i) { starts[i] = translated_copy(burst, i, copies[i]).data(); });
    return filter.candidates(starts, mask);
}

/// A filter sees so much of a translated frame.
using FrameCopy = std::array<std::uint8_t, 2048>;

}  // namespace

void CaptureTap::note_port(const Burst& burst, packet::InterfaceId native) {
    const std::span frames{burst.frames.data(), burst.count};
#pragma GCC unroll 4
    for (rte_mbuf* frame : frames) {
        frame->port = static_cast<std::uint16_t>(native);
        frame->ol_flags = (frame->ol_flags & ~(eal::missed_flag | eal::uncached_flag)) | eal::port_flag;
    }
}

BurstMask CaptureTap::pick_frames(const Burst& burst, BurstMask mask) const {
    BurstMask picked = 0;
    for (const snapshot::ActiveCapture& active : snapshot_->captures) {
        const capture::Capture& capture = *active.capture;
        BurstMask wanted = mask;
        if (capture.in || capture.only_drops || capture.rule) {
            wanted &= cache::packets_where(std::bit_width(mask), [&](std::size_t i) {
                return capture.in.value_or(burst.summaries[i].key.in) == burst.summaries[i].key.in &&
                       wants(active, burst.verdicts[i].fate, burst.verdicts[i].rule);
            });
        }
        picked |= capture.filter.candidates(burst.frames.data(), wanted);
        if (const BurstMask others = wanted & ~picked & changed_by_nat(burst))
            picked |= candidates_after_nat(capture.filter, burst, others);
    }
    return picked;
}

void CaptureTap::on_forward(const Burst& burst, std::size_t i) const {
    const classify::Verdict& verdict = burst.verdicts[i];
    const route::NextHop& hop = snapshot_->tables->next_hops()[static_cast<std::size_t>(verdict.hop)];
    capture::Facts facts{
        .fate = packet::Fate::forward,
        .out = hop.interface,
        .is_routed = classify::follows_routes(*snapshot_->tables, burst.routed()[i].key, verdict),
        .gateway = hop.gateway};
    if ((burst.marks.translated & bit_of(i)) != 0) facts.translation = burst.translation(i);
    FrameCopy copy;
    record(burst.frames[i], verdict.rule, facts, translated_copy(burst, i, copy));
}

void CaptureTap::on_refusal(const Burst& burst, std::size_t i) const {
    const classify::Verdict& verdict = burst.verdicts[i];
    FrameCopy copy;
    record(burst.frames[i], verdict.rule, {.fate = verdict.fate}, translated_copy(burst, i, copy));
    burst.frames[i]->ol_flags &= ~eal::port_flag;
}

void CaptureTap::on_outcome(rte_mbuf* frame, const Outcome& outcome) {
    if (is_active_ && outcome.fate != packet::Fate::forward)
        record(frame, outcome.rule, {.fate = outcome.fate});
}

packet::InterfaceId CaptureTap::interface_of(const rte_mbuf* frame) const {
    const packet::InterfaceId native{frame->port};
    const auto header = packet::parse_ethernet({eal::data_of(frame), frame->data_len});
    if (!header || header->tags != 1) return native;
    const port::Links& links = *snapshot_->links;
    for (const packet::InterfaceId id : links.ids())
        if (links[id].parent == native && links[id].vlan == config::VlanId{header->outer_vlan}) return id;
    return native;
}

void CaptureTap::record(const rte_mbuf* frame, classify::RuleId rule, capture::Facts facts,
                        packet::Bytes translated) const {
    const auto has = [frame](std::uint64_t flag) { return (frame->ol_flags & flag) != 0; };
    if (!has(eal::port_flag)) return;  // It came before the capture began, or has its record.
    for (const snapshot::ActiveCapture& active : snapshot_->captures) {
        capture::Capture& capture = *active.capture;
        if (!wants(active, facts.fate, rule)) continue;
        if (!capture.filter.matches(frame) &&
            (translated.empty() || !capture.filter.matches(translated, frame->pkt_len)))
            continue;
        facts.in = interface_of(frame);
        if (capture.in && capture.in != facts.in) continue;
        facts.time = std::chrono::system_clock::now();
        facts.lookup = has(eal::uncached_flag) ? capture::Lookup::none
                       : has(eal::missed_flag) ? capture::Lookup::miss
                                               : capture::Lookup::hit;
        facts.segment_size = eal::is_gso(frame) ? frame->tso_segsz : 0;
        const std::string_view name =
            rule == classify::RuleId::none ? std::string_view{} : snapshot_->tables->rule(rule).name;
        capture.rings[worker_].push(facts, name, frame);
    }
}

}  // namespace sluice::datapath

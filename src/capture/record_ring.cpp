#include "sluice/capture/record_ring.hpp"

#include <algorithm>

namespace sluice::capture {

void RecordRing::push(const Facts& facts, std::string_view rule, const rte_mbuf* frame) {
    const Header header{facts, static_cast<std::uint32_t>(rule.size()), frame->pkt_len};
    const std::uint64_t at = written_.load(std::memory_order_relaxed), end = at + header.record_size();
    if (header.record_size() > longest_record || end - read_.load(std::memory_order_acquire) > capacity)
        return lost_.store(lost_.load(std::memory_order_relaxed) + 1, std::memory_order_relaxed);
    std::uint8_t* place = &bytes_[at % capacity];
    packet::store(place, header);
    eal::copy_out(frame, std::ranges::copy(rule, place + sizeof header).out);
    written_.store(end, std::memory_order_release);
}

bool RecordRing::pop(Record& record) {
    const std::uint64_t at = read_.load(std::memory_order_relaxed);
    if (at == written_.load(std::memory_order_acquire)) return false;
    const std::uint8_t* place = &bytes_[at % capacity];
    Header header;
    std::copy_n(place, sizeof header, reinterpret_cast<std::uint8_t*>(&header));
    const std::uint8_t* frame = place + sizeof header + header.rule_size;
    record.facts = header.facts;
    record.rule.assign(place + sizeof header, frame);
    record.frame.assign(frame, frame + header.frame_size);
    read_.store(at + header.record_size(), std::memory_order_release);
    return true;
}

}  // namespace sluice::capture

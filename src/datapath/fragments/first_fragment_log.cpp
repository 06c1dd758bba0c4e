#include "sluice/datapath/fragments/first_fragment_log.hpp"

#include <bit>

namespace sluice::datapath {

void FirstFragmentLog::add(const packet::FlowKey& datagram, const FirstFragment& first) {
    const std::uint64_t number = ++begun_, hash = packet::keyed_hash(datagram, seed_);
    Slot& slot = slots_[number % capacity];
    if (slot.number.exchange(busy, std::memory_order_acquire) == busy) return;
    const Record record{datagram, first};
    const auto words = packet::load<Words>(&record);
    for (std::size_t at = 0; at < words.size(); ++at)
        slot.words[at].store(words[at], std::memory_order_release);
    slot.hash.store(hash, std::memory_order_release);
    slot.previous.store(newest_[hash % newest_.size()].exchange(number), std::memory_order_release);
    slot.number.store(number, std::memory_order_release);
    ++finished_;
}

std::optional<FirstFragment> FirstFragmentLog::find(const packet::FlowKey& datagram, packet::InterfaceId in,
                                                    cache::Time now) const {
    // A sender can lengthen a chain by repeating one first fragment.
    constexpr unsigned longest_search = 12;
    const std::uint64_t hash = packet::keyed_hash(datagram, seed_);
    std::uint64_t number = newest_[hash % newest_.size()];
    for (unsigned step = 0; step < longest_search && number != none; ++step) {
        const Slot& slot = slots_[number % capacity];
        if (slot.number != number) break;
        if (slot.hash == hash) {
            Words words{};
            for (std::size_t at = 0; at < words.size(); ++at) words[at] = slot.words[at];
            if (slot.number != number) break;
            const auto record = std::bit_cast<Record>(words);
            if (record.datagram == datagram && record.first.arrived.in != in && now <= record.first.expires)
                return record.first;
        }
        number = slot.previous;
    }
    return std::nullopt;
}

}  // namespace sluice::datapath

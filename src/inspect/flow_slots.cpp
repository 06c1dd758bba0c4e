#include "sluice/inspect/flow_slots.hpp"

#include <bit>

#include "sluice/os/random.hpp"

namespace sluice::inspect {

FlowSlots::FlowSlots(std::uint32_t capacity)
    : capacity_(capacity),
      seed_(os::secret_seed()),
      buckets_(2 * std::bit_ceil(std::size_t{capacity}), no_slot) {
    entries_.reserve(capacity);
}

std::size_t FlowSlots::bucket_of(const packet::FlowKey& key) const {
    return packet::keyed_hash(key, seed_) & (buckets_.size() - 1);
}

std::optional<FlowSlots::Slot> FlowSlots::find(const packet::FlowKey& key) const {
    for (Slot slot = buckets_[bucket_of(key)]; slot != no_slot; slot = entries_[slot].chain)
        if (entries_[slot].key == key) return slot;
    return std::nullopt;
}

FlowSlots::Slot FlowSlots::insert(const packet::FlowKey& key, cache::Time now) {
    if (free_ == no_slot) {
        free_ = entries_.size();
        entries_.emplace_back();
    }
    const Slot slot = free_;
    free_ = entries_[slot].chain;
    Slot& bucket = buckets_[bucket_of(key)];
    entries_[slot] = {.key = key, .last_seen = now, .chain = bucket};
    bucket = slot;
    enqueue(slot);
    return slot;
}

void FlowSlots::erase(Slot slot) {
    dequeue(slot);
    Slot* link = &buckets_[bucket_of(entries_[slot].key)];
    while (*link != slot) link = &entries_[*link].chain;
    *link = entries_[slot].chain;
    entries_[slot].chain = free_;
    free_ = slot;
}

void FlowSlots::touch(Slot slot, Retention retention, cache::Time now) {
    dequeue(slot);
    entries_[slot].retention = retention;
    entries_[slot].last_seen = now;
    enqueue(slot);
}

std::optional<FlowSlots::Slot> FlowSlots::least_recent(Retention retention) const {
    const Slot slot = queues_[static_cast<std::size_t>(retention)].oldest;
    return slot == no_slot ? std::nullopt : std::optional(slot);
}

void FlowSlots::enqueue(Slot slot) {
    Entry& entry = entries_[slot];
    Queue& queue = queues_[static_cast<std::size_t>(entry.retention)];
    entry.older = queue.newest;
    entry.newer = no_slot;
    (queue.newest == no_slot ? queue.oldest : entries_[queue.newest].newer) = slot;
    queue.newest = slot;
}

void FlowSlots::dequeue(Slot slot) {
    const Entry& entry = entries_[slot];
    Queue& queue = queues_[static_cast<std::size_t>(entry.retention)];
    (entry.older == no_slot ? queue.oldest : entries_[entry.older].newer) = entry.newer;
    (entry.newer == no_slot ? queue.newest : entries_[entry.newer].older) = entry.older;
}

}  // namespace sluice::inspect

#include "sluice/datapath/fragments/early_fragments.hpp"

#include <algorithm>
#include <utility>

namespace sluice::datapath {

void EarlyFragments::add(const ParsedPacket& fragment, const packet::FlowKey& datagram, cache::Time now) {
    slots_[end_ % capacity] = {fragment, datagram, now, std::exchange(newest_for(datagram), end_)};
    ++end_;
}

void EarlyFragments::release(const packet::FlowKey& datagram) {
    if (begin_ == end_) return;
    const auto ready_before = std::ssize(ready_);
    for (Number* link = &newest_for(datagram); *link >= begin_;) {
        Slot& slot = slots_[*link % capacity];
        if (slot.datagram == datagram) {
            ready_.push_back(std::exchange(slot.fragment, {}));
            *link = slot.previous;
        } else {
            link = &slot.previous;
        }
    }
    std::reverse(ready_.begin() + ready_before, ready_.end());
    skip_released();
}

void EarlyFragments::release_logged(const FirstFragmentLog& log, cache::Time now) {
    if (next_to_look_up_ == end_) {
        const std::uint64_t version = log.version();
        if (std::exchange(log_version_, version) == version) return;
        next_to_look_up_ = begin_;
    }
    next_to_look_up_ = std::max(next_to_look_up_, begin_);
    for (const Number stop = std::min<Number>(end_, next_to_look_up_ + 2 * burst_size);
         next_to_look_up_ < stop; ++next_to_look_up_) {
        const Slot& slot = slots_[next_to_look_up_ % capacity];
        if (slot.fragment.frame != nullptr && log.find(slot.datagram, slot.fragment.summary.key.in, now))
            release(slot.datagram);
    }
}

bool EarlyFragments::take_ready(Burst& burst) {
    if (ready_.empty()) return false;
    burst.begin({.origin = Burst::Origin::released});
    burst.count = std::min(ready_.size(), burst_size);
    for (std::size_t i = 0; i < burst.count; ++i) {
        burst.summaries[i] = ready_[i].summary;
        burst.frames[i] = ready_[i].frame;
    }
    ready_.erase(ready_.begin(), ready_.begin() + static_cast<std::ptrdiff_t>(burst.count));
    return true;
}

bool EarlyFragments::oldest_is_overdue(cache::Time now) const {
    return now - slots_[begin_ % capacity].since > std::chrono::seconds{2};
}

ParsedPacket EarlyFragments::take_oldest() {
    const ParsedPacket fragment = std::exchange(slots_[begin_ % capacity].fragment, {});
    skip_released();
    return fragment;
}

void EarlyFragments::skip_released() {
    while (begin_ != end_ && slots_[begin_ % capacity].fragment.frame == nullptr) ++begin_;
}

}  // namespace sluice::datapath

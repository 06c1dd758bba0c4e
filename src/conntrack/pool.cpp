#include "sluice/conntrack/pool.hpp"

#include <algorithm>
#include <utility>

namespace sluice::conntrack {
namespace {

std::uint64_t with_first(std::uint64_t head, std::uint32_t first) {
    return ((head >> 32) + 1) << 32 | first;
}

}  // namespace

void Pool::leave(ThreadId thread) {
    Thread& own = of(thread);
    ++own.epoch;
    if (own.waiting.first == 0) {
        if (own.retired.first == 0) return;
        own.waiting = std::exchange(own.retired, {});
        for (std::size_t i = 0; i < threads_.size(); ++i) own.seen_epochs[i] = threads_[i].epoch;
    }
    if (grace_period_is_over(own)) free(std::exchange(own.waiting, {}));
}

bool Pool::grace_period_is_over(const Thread& thread) const {
    for (std::size_t i = 0; i < threads_.size(); ++i)
        if (thread.seen_epochs[i] % 2 != 0 && thread.seen_epochs[i] == threads_[i].epoch) return false;
    return true;
}

bool Pool::populate_ahead() {
    constexpr std::size_t step = os::huge_page / sizeof(Connection), max_lead = 16 * step;
    const std::size_t taken = used();
    const std::size_t wanted = std::min(taken + std::clamp(taken, step, max_lead), connections_.size());
    populated_ = std::max(populated_, taken);
    if (populated_ >= wanted) return false;
    const std::size_t count = std::min(step, connections_.size() - populated_);
    connections_.populate(populated_, count);
    populated_ += count;
    return true;
}

std::optional<ConnectionId> Pool::take() {
    for (std::uint64_t head = free_; static_cast<std::uint32_t>(head) != 0;) {
        const ConnectionId id{static_cast<std::uint32_t>(head) - 1};
        if (free_.compare_exchange_weak(head, with_first(head, (*this)[id].next_free))) return id;
    }
    for (std::uint32_t used = used_; used < connections_.size();) {
        if (!used_.compare_exchange_weak(used, used + 1)) continue;
        constexpr std::size_t ahead = 4;
        if (used + ahead < connections_.size()) {
            connections_[used + ahead].prefetch();
            arch::prefetch(&connections_[used + ahead].start);
        }
        return ConnectionId{used};
    }
    return std::nullopt;
}

void Pool::retire(ThreadId thread, ConnectionId id) {
    List& list = of(thread).retired;
    (*this)[id].next_free = std::exchange(list.first, static_cast<std::uint32_t>(id) + 1);
    if (list.last == 0) list.last = list.first;
}

void Pool::free(List list) {
    std::uint64_t head = free_;
    do connections_[list.last - 1].next_free = static_cast<std::uint32_t>(head);
    while (!free_.compare_exchange_weak(head, with_first(head, list.first)));
}

}  // namespace sluice::conntrack

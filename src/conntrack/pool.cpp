#include "sluice/conntrack/pool.hpp"

#include <utility>

namespace sluice::conntrack {
namespace {

std::uint64_t with_first(std::uint64_t head, std::uint32_t first) {
    return ((head >> 32) + 1) << 32 | first;
}

}  // namespace

void Pool::leave(ThreadId thread) {
    Thread& own = of(thread);
    ++own.crossings;
    if (own.waiting.first == 0) {
        if (own.retired.first == 0) return;
        own.waiting = std::exchange(own.retired, {});
        for (std::size_t i = 0; i < threads_.size(); ++i) own.others[i] = threads_[i].crossings;
    }
    if (all_have_left(own)) free(std::exchange(own.waiting, {}));
}

bool Pool::all_have_left(const Thread& thread) const {
    for (std::size_t i = 0; i < threads_.size(); ++i)
        if (thread.others[i] % 2 != 0 && thread.others[i] == threads_[i].crossings) return false;
    return true;
}

std::optional<ConnectionId> Pool::take() {
    for (std::uint64_t head = free_; static_cast<std::uint32_t>(head) != 0;) {
        const ConnectionId id{static_cast<std::uint32_t>(head) - 1};
        if (free_.compare_exchange_weak(head, with_first(head, (*this)[id].next_free))) return id;
    }
    for (std::uint32_t used = used_; used < connections_.size();)
        if (used_.compare_exchange_weak(used, used + 1)) return ConnectionId{used};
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

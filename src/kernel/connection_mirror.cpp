// The part of ConnectionMirror that scans the router's table and writes to Linux. connection_adoption.cpp has
// the other direction.

#include "sluice/kernel/connection_mirror.hpp"

#include <linux/rtnetlink.h>
#include <spdlog/spdlog.h>

#include "sluice/kernel/messages.hpp"

namespace sluice::kernel {

using namespace std::chrono_literals;

ConnectionMirror::ConnectionMirror(std::shared_ptr<conntrack::Table> table, conntrack::ThreadId thread,
                                   Clock clock, counters::KernelCounts& counts)
    : table_(std::move(table)), thread_(thread), clock_(std::move(clock)), counts_(counts) {}

std::chrono::milliseconds ConnectionMirror::step() {
    constexpr std::uint32_t slice = 1024;
    if (std::exchange(needs_dump_, false)) read_table();
    if (read_events() || needs_dump_) return 0ms;
    end_deleted();
    const conntrack::Time now = clock_();
    if (!cursor_ && now < scan_began_ + 1s) return 50ms;
    if (!cursor_) begin_scan();
    std::uint32_t id = cursor_.value_or(0);
    for (const std::size_t end = std::min<std::size_t>(id + slice, table_->extent()); id < end; ++id)
        compare(conntrack::ConnectionId{id}, Due::lasting, now);
    cursor_ = id;
    if (id == table_->extent()) end_scan();
    return 0ms;
}

void ConnectionMirror::write_all() {
    for (const Due due : {Due::answered, Due::all}) {
        begin_scan();
        for (std::uint32_t id = 0; id < table_->extent(); ++id)
            compare(conntrack::ConnectionId{id}, due, clock_());
    }
    next_warning_ = {};
    end_scan();
}

void ConnectionMirror::remove(conntrack::Handle handle) {
    Entry* entry = entry_of(handle);
    if (entry == nullptr) return;
    entry->is_own = true;
    retire(slot_of(handle.id()));
}

void ConnectionMirror::begin_scan() {
    read_own_addresses();
    room_ = linux_.room();
    missing_ = 0;
    last_error_ = {};
    scan_began_ = clock_();
}

void ConnectionMirror::end_scan() {
    cursor_.reset();
    counts_.connections_missing = missing_;
    const conntrack::Time now = clock_(), took = now - scan_began_;
    if ((missing_ == 0 && took < 10s) || now < next_warning_) return;
    next_warning_ = now + 1min;
    if (missing_ == 0) {
        spdlog::warn(
            "kernel: Linux's connection table is {} s behind, since connections open faster than it takes "
            "them",
            took / 1s);
        return;
    }
    spdlog::warn("kernel: {} connections are not in Linux's table, and would not survive a restart: {}",
                 missing_,
                 last_error_ ? "Linux refuses them: " + last_error_.message()
                             : "it is 90% full; raise net.netfilter.nf_conntrack_max");
}

void ConnectionMirror::compare(conntrack::ConnectionId id, Due due, conntrack::Time now) {
    const conntrack::Connection& connection = table_->peek(id);
    const conntrack::Handle handle{static_cast<std::uint32_t>(id) * 2, connection.life};
    Slot& slot = slot_of(id);
    const bool was_in_last_scan = std::exchange(slot.life, handle.life) == handle.life;
    const bool is_open = handle.life % 2 != 0 && !connection.has_expired(now);
    if (slot.entry && (!was_in_last_scan || !is_open)) {
        // A successor with the same tuple may have Linux's entry by now.
        const conntrack::Handle successor =
            conntrack::Table::Session{*table_, thread_, now}.find(slot.entry->tuple);
        if (successor.id() != id && entry_of(successor) != nullptr) forget(slot);
    }
    if (!was_in_last_scan || !is_open) retire(slot);
    if (!is_open || slot.is_local) return;

    const bool replied = connection.has(conntrack::Connection::replied);
    const conntrack::TcpState state = connection.tcp_state;
    Entry* entry = slot.entry.get();
    if (entry == nullptr) {
        const bool is_over = state == conntrack::TcpState::time_wait || state == conntrack::TcpState::close;
        if (due == Due::all || (replied && !is_over && (was_in_last_scan || due == Due::answered)))
            write(handle, now);
        return;
    }
    const conntrack::Time expires = connection.expires;
    const bool had_packets = std::exchange(entry->seen_expires, expires) != expires;
    const bool has_changed = state != entry->tcp_state || replied != entry->replied;
    if (!entry->is_deleted && (has_changed || (entry->is_own ? expires > entry->expires : had_packets)))
        write(handle, now);
}

void ConnectionMirror::write(conntrack::Handle handle, conntrack::Time now) {
    Slot& slot = slot_of(handle.id());
    std::optional<conntrack::Record> record = table_->record_of(handle, now);
    slot.is_local = record && is_local(*record);
    if (!record || slot.is_local) return;
    const conntrack::Time expires = now + record->time_left;
    // Linux's entry lasts longer, so that a busy connection needs few updates and never expires there first.
    record->time_left += std::clamp<conntrack::Time>(record->time_left / 2, 5s, 10min);

    // An update fails if the entry has gone, or has flags that Linux will not clear.
    if (slot.entry && linux_.update(*record)) forget(slot);
    if (slot.entry) {
        ++counts_.connection_writes;
    } else if (room_ != 0 && count_write(linux_.create(*record))) {
        --room_;
        ++counts_.connections;
        slot.entry = std::make_unique<Entry>();
    } else {
        ++missing_;
        return;
    }
    *slot.entry = {.tuple = record->tuples[conntrack::original],
                   .expires = now + record->time_left,
                   .seen_expires = expires,
                   .tcp_state = record->tcp_state.value_or(conntrack::TcpState::none),
                   .replied = record->replied,
                   .is_own = true};
}

void ConnectionMirror::retire(Slot& slot) {
    if (slot.entry && slot.entry->is_own && !slot.entry->is_deleted && !linux_.remove(slot.entry->tuple)) {
        ++counts_.connection_writes;
        ++room_;
    }
    forget(slot);
    slot.is_local = false;
}

bool ConnectionMirror::count_write(std::error_code error) {
    ++(error ? counts_.connection_errors : counts_.connection_writes);
    if (error) last_error_ = error;
    return !error;
}

ConnectionMirror::Slot& ConnectionMirror::slot_of(conntrack::ConnectionId id) {
    const auto at = static_cast<std::size_t>(id);
    if (at >= slots_.size()) slots_.resize(at + 1);
    return slots_[at];
}

ConnectionMirror::Entry* ConnectionMirror::entry_of(conntrack::Handle handle) {
    if (!handle.is_set()) return nullptr;
    const Slot& slot = slot_of(handle.id());
    return slot.life == handle.life ? slot.entry.get() : nullptr;
}

void ConnectionMirror::forget(Slot& slot) {
    if (slot.entry) --counts_.connections;
    slot.entry.reset();
}

void ConnectionMirror::read_own_addresses() {
    const conntrack::Time now = clock_();
    rtnetlink_.dump(RTM_GETADDR, AF_UNSPEC, [&](const nlmsghdr& header) {
        const std::optional<Message> message = parse_message(header);
        if (const auto* address = message ? std::get_if<Address>(&message->object) : nullptr)
            own_addresses_[address->prefix.address] = now;
    });
    std::erase_if(own_addresses_, [&](const auto& each) { return each.second + 5min < now; });
}

// The reply comes from where destination NAT has sent the packet.
bool ConnectionMirror::is_local(const conntrack::Record& record) const {
    return std::ranges::any_of(record.tuples, [this](const conntrack::Tuple& tuple) {
        const packet::IpAddress end = tuple.src();
        return own_addresses_.contains(end) || end.is_multicast() || end.is_link_local() ||
               end == packet::IpAddress::ipv4(UINT32_MAX);
    });
}

}  // namespace sluice::kernel

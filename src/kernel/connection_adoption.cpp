// The part of ConnectionMirror that follows Linux's table.

#include <tuple>

#include <spdlog/spdlog.h>

#include "sluice/kernel/connection_mirror.hpp"

namespace sluice::kernel {

using namespace std::chrono_literals;

/// Returns whether more wait.
bool ConnectionMirror::read_events() {
    using enum port::Netlink::Events;
    const port::Netlink::Events result =
        linux_.read_events([this](const ConnectionMessage& message) { apply(message, false); });
    needs_dump_ |= result == overrun;
    counts_.overruns += result == overrun;
    return result == more;
}

void ConnectionMirror::read_table() {
    read_own_addresses();
    for (const Slot& slot : slots_)
        if (slot.entry) slot.entry->is_in_dump = false;
    linux_.dump([this](const ConnectionMessage& message) { apply(message, true); });
    for (std::uint32_t id = 0; id < slots_.size(); ++id) {
        if (!slots_[id].entry || slots_[id].entry->is_in_dump) continue;
        conntrack::Table::Session session{*table_, thread_, clock_()};
        note_loss(session, {id * 2, slots_[id].life});
    }
}

void ConnectionMirror::apply(const ConnectionMessage& message, bool is_from_dump) {
    const conntrack::Record& record = message.record;
    if (is_local(record)) return;
    const conntrack::Time now = clock_();
    conntrack::Table::Session session{*table_, thread_, now};
    conntrack::Handle handle = session.find(record.tuples[conntrack::original]);
    if (handle.is_set() && (handle.direction() != conntrack::original ||
                            !session[handle].has_tuple(conntrack::reply, record.tuples[conntrack::reply])))
        handle = {};
    Entry* entry = entry_of(handle);

    if (message.kind != ConnectionMessage::Kind::present) {
        if (entry == nullptr) return;
        if (message.kind == ConnectionMessage::Kind::expired) return note_loss(session, handle);
        // conntrackd replaces an entry by deleting it and adding it again, so a deletion waits for a moment.
        entry->is_deleted = true;
        deletions_.push_back({handle, now + 100ms});
        return;
    }
    // A dump may be older than what the router knows of a connection that it forwards.
    if (is_from_dump && handle.is_set() && (entry == nullptr || entry->is_own)) {
        if (entry != nullptr) entry->is_in_dump = true;
        return;
    }
    handle.is_set() ? session.follow(handle, record) : void(handle = adopt(session, record));
    if (!handle.is_set()) return;

    // The slot may still describe the connection that had this place before.
    Slot& slot = slot_of(handle.id());
    if (slot.entry && slot.entry->tuple == record.tuples[conntrack::original]) forget(slot);
    retire(slot);
    ++counts_.connections;
    slot = {
        .life = handle.life,
        .entry = std::make_unique<Entry>(Entry{.tuple = record.tuples[conntrack::original],
                                               .expires = now + record.time_left,
                                               .seen_expires = now + record.time_left,
                                               .tcp_state = session[handle].tcp_state,
                                               .replied = session[handle].has(conntrack::Connection::replied),
                                               .is_in_dump = true})};
}

// Inserts Linux's connection, and ends any other that has one of its tuples. If this router is forwarding
// that other connection and it is answered, it stays, and the adoption fails.
conntrack::Handle ConnectionMirror::adopt(conntrack::Table::Session& session,
                                          const conntrack::Record& record) {
    for (const conntrack::Tuple& tuple : record.tuples) {
        const conntrack::Handle rival = session.find(tuple);
        if (!rival.is_set()) continue;
        const Entry* entry = entry_of(rival);
        if (!session[rival].is_evictable() && (entry == nullptr || (entry->is_own && !entry->is_deleted)))
            continue;
        if (entry != nullptr) forget(slot_of(rival.id()));
        session.end(rival);
    }
    const std::optional<conntrack::Handle> handle = session.adopt(record, is_masqueraded(record));
    ++(handle ? counts_.connections_adopted : counts_.connection_errors);
    if (!handle && table_->counts().open == table_->counts().max && clock_() >= next_warning_) {
        next_warning_ = clock_() + 1min;
        spdlog::warn("kernel: not all of Linux's connections can be adopted; raise conntrack.max");
    }
    return handle.value_or(conntrack::Handle{});
}

// Handles an entry that Linux has expired or evicted. A connection that only followed the entry ends. One
// that this router is forwarding stays, and the next scan writes it again.
void ConnectionMirror::note_loss(conntrack::Table::Session& session, conntrack::Handle handle) {
    const Entry* entry = entry_of(handle);
    if (entry == nullptr) return;
    if (!entry->is_own && conntrack::Time{session[handle].expires} == entry->seen_expires)
        session.end(handle);
    forget(slot_of(handle.id()));
}

void ConnectionMirror::end_deleted() {
    const conntrack::Time now = clock_();
    for (; !deletions_.empty() && deletions_.front().due <= now; deletions_.pop_front()) {
        const conntrack::Handle handle = deletions_.front().handle;
        const Entry* entry = entry_of(handle);
        if (entry != nullptr && entry->is_deleted) {
            conntrack::Table::Session{*table_, thread_, now}.end(handle);
            // A scan may have written it again before the deletion was read.
            if (entry->is_own) std::ignore = linux_.remove(entry->tuple);
            forget(slot_of(handle.id()));
        }
    }
    // The memory of ended connections is freed at the end of a later session of the same thread.
    const conntrack::Table::Session idle{*table_, thread_, now};
}

// Linux's entry does not say which kind of source NAT made it, so that is inferred from the config. The
// address need not be the router's any more, because a lease may have ended while the router was stopped.
bool ConnectionMirror::is_masqueraded(const conntrack::Record& record) const {
    using Kind = config::Translation::Kind;
    const packet::IpAddress source = record.tuples[conntrack::reply].dst();
    const auto& translations = config_->snat.translations;
    const auto gives_source = [&](const config::Translation& each) {
        return each.kind == Kind::addresses && each.addresses.low <= source && source <= each.addresses.high;
    };
    const bool is_hairpin = source == record.tuples[conntrack::original].dst();
    return source != record.tuples[conntrack::original].src() && !is_hairpin &&
           std::ranges::none_of(translations, gives_source) &&
           std::ranges::count(translations, Kind::masquerade, &config::Translation::kind) != 0;
}

}  // namespace sluice::kernel

#pragma once

#include <deque>
#include <map>

#include "sluice/config/config.hpp"
#include "sluice/conntrack/table.hpp"
#include "sluice/counters/totals.hpp"
#include "sluice/kernel/ctnetlink.hpp"

namespace sluice::kernel {

/// Keeps Linux's connection table and the router's in step, in both directions. The workers do nothing for
/// it: it scans their table once a second, and sees by a connection's expiry whether it has carried packets.
///
/// A connection is the router's *own* from its first packet here until another program writes its entry, as
/// conntrackd does when a second router has taken over. Only own connections are written or deleted in Linux.
/// All others follow Linux's entry.
class ConnectionMirror {
public:
    using Clock = std::function<conntrack::Time()>;

    /// It uses the namespace of the thread that makes it. `counts` must outlive it.
    ConnectionMirror(std::shared_ptr<conntrack::Table> table, conntrack::ThreadId thread, Clock clock,
                     counters::KernelCounts& counts);

    /// Call it before the first step(), and after each reload.
    void set_config(std::shared_ptr<const config::Config> config) { config_ = std::move(config); }
    /// Adopts what is new in Linux's table, and does a slice of the scan. Returns how long it may be left
    /// alone, unless descriptor() becomes readable. Throws std::system_error if Linux has no connection
    /// table.
    std::chrono::milliseconds step();
    /// Writes every own connection, also the young and the unanswered. For when the workers have stopped.
    void write_all();
    /// Deletes the entry of a connection that the operator is about to end, whether it is an own one or not.
    void remove(conntrack::Handle handle);

    [[nodiscard]] int descriptor() const { return linux_.descriptor(); }
    [[nodiscard]] const std::shared_ptr<conntrack::Table>& table() const { return table_; }

private:
    /// What Linux has of a connection.
    struct Entry {
        conntrack::Tuple tuple;          ///< The original one.
        conntrack::Time expires{};       ///< In Linux.
        conntrack::Time seen_expires{};  ///< In the router's table, when this was last compared with it.
        conntrack::TcpState tcp_state{};
        bool replied = false;
        bool is_own = false;
        bool is_deleted = false;  ///< By another program, a moment ago.
        bool is_in_dump = false;
    };
    /// What is known of the connection at one place of the table.
    struct Slot {
        std::uint32_t life = 0;  ///< When it was last looked at.
        bool is_local = false;   ///< The router itself is one of its ends.
        std::unique_ptr<Entry> entry;
    };
    struct Deletion {
        conntrack::Handle handle;
        conntrack::Time due;
    };
    /// Which of the connections that Linux lacks a scan writes.
    enum class Due : std::uint8_t { lasting, answered, all };

    // From Linux to the router.
    bool read_events();
    void read_table();
    void apply(const ConnectionMessage& message, bool is_from_dump);
    conntrack::Handle adopt(conntrack::Table::Session& session, const conntrack::Record& record);
    void note_loss(conntrack::Table::Session& session, conntrack::Handle handle);
    void end_deleted();

    // From the router to Linux.
    void begin_scan();
    void end_scan();
    void compare(conntrack::ConnectionId id, Due due, conntrack::Time now);
    void write(conntrack::Handle handle, conntrack::Time now);
    /// Forgets the entry of a connection that has ended, and deletes it in Linux if it is the router's own.
    void retire(Slot& slot);
    bool count_write(std::error_code error);

    Slot& slot_of(conntrack::ConnectionId id);
    /// Null unless the connection is in Linux's table.
    Entry* entry_of(conntrack::Handle handle);
    void forget(Slot& slot);
    void read_own_addresses();
    [[nodiscard]] bool is_local(const conntrack::Record& record) const;
    [[nodiscard]] bool is_masqueraded(const conntrack::Record& record) const;

    std::shared_ptr<conntrack::Table> table_;
    conntrack::ThreadId thread_;
    Clock clock_;
    counters::KernelCounts& counts_;
    std::shared_ptr<const config::Config> config_;
    Ctnetlink linux_;
    port::Netlink rtnetlink_;

    std::deque<Slot> slots_;  ///< By ConnectionId.
    std::deque<Deletion> deletions_;
    /// With when each was last seen. A connection to an address that has just gone is still the router's own.
    std::map<packet::IpAddress, conntrack::Time> own_addresses_;
    bool needs_dump_ = true;

    std::optional<std::uint32_t> cursor_;  ///< The next place to compare, while a scan is under way.
    conntrack::Time scan_began_{}, next_warning_{};
    std::size_t room_ = 0;
    std::size_t missing_ = 0;  ///< In this scan.
    std::error_code last_error_;
};

}  // namespace sluice::kernel

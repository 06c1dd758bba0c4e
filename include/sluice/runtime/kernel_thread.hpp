#pragma once

#include <mutex>
#include <set>
#include <thread>

#include "sluice/kernel/netns.hpp"
#include "sluice/kernel/provision.hpp"
#include "sluice/kernel/table_reader.hpp"
#include "sluice/kernel/tunnel.hpp"
#include "sluice/os/event.hpp"
#include "sluice/runtime/tap_thread.hpp"

namespace sluice::runtime {

/// The thread that keeps Linux and the dataplane in step: links and the config go one way, and addresses,
/// neighbours and routes the other. Any thread may call it.
class KernelThread {
public:
    /// Returns with Linux's tables in force. The arguments must outlive it, and the dataplane needs live
    /// routes.
    KernelThread(kernel::Netns& netns, Dataplane& dataplane, const eal::MbufPool& pool);
    KernelThread(const KernelThread&) = delete;
    KernelThread& operator=(const KernelThread&) = delete;
    ~KernelThread();

    [[nodiscard]] TapThread& taps() { return *tap_thread_; }
    /// Has Linux find or confirm a neighbour's MAC.
    void resolve(const config::OnLink& neighbor);
    /// Whether Linux has a permanent entry for the neighbour. Unlike neighbors(), it never waits for long.
    [[nodiscard]] bool is_static(const config::OnLink& neighbor) const;

    [[nodiscard]] counters::KernelCounts counts() const;
    [[nodiscard]] std::vector<host::NeighborReport> neighbors() const;
    /// No route changes meanwhile, so `read` may also classify.
    void read_routes(const std::function<void(const kernel::RouteMirror&)>& read) const;

private:
    using Clock = kernel::Mirror::Clock;

    void run(const std::stop_token& stop);
    /// Returns how long to leave netlink alone, so that changes gather.
    std::chrono::milliseconds iterate();
    /// Opens the netlink sockets in the namespace, and puts its tables in force.
    void attach();
    void follow_namespace();
    void dump();
    void set_up_taps(std::vector<packet::InterfaceId> ids);
    void set_up_tunnel(packet::InterfaceId id);
    void remake_tap(packet::InterfaceId id);
    void follow_router(const snapshot::Snapshot& snapshot);
    /// Deletes the taps of removed VLANs, and has the mirror expect those of new ones.
    void follow_interfaces();
    void follow_link(packet::InterfaceId id, const port::Link& was);
    void follow_tunnel(packet::InterfaceId id, kernel::Tunnel& tunnel);
    void publish_links();
    void publish_neighbors();
    bool publish_routes();
    void resolve_neighbors(const snapshot::Snapshot& snapshot, Clock::time_point now);

    kernel::Netns& netns_;
    Dataplane& dataplane_;
    std::optional<port::Netlink> requests_;
    std::map<packet::InterfaceId, kernel::Tunnel> tunnels_;
    TapThread::Taps taps_;
    std::optional<TapThread> tap_thread_;

    mutable std::mutex mirror_mutex_;
    kernel::Mirror mirror_;
    std::optional<kernel::TableReader> reader_;
    std::optional<kernel::Provisioner> provisioner_;
    std::shared_ptr<const config::Config> config_;  ///< This and `links_` are what Linux was last given.
    std::shared_ptr<const port::Links> links_;
    bool addresses_are_due_ = false;
    bool routes_are_due_ = true;
    std::map<packet::InterfaceId, kernel::Link> seen_taps_;  ///< As follow_link() last saw them.
    kernel::Netns::Name netns_name_{};
    bool lacks_room_for_hops_ = false;
    std::map<config::OnLink, Clock::time_point> asked_;
    Clock::time_point gateways_due_, taps_due_, netns_due_;
    std::set<packet::InterfaceId> unmade_taps_;  ///< Their errors have been logged.
    counters::KernelCounts counts_;

    mutable std::mutex mailbox_mutex_;
    std::set<config::OnLink> wanted_, static_neighbors_;
    counters::KernelCounts shown_counts_;
    os::Event wakeup_;

    std::jthread thread_;
};

}  // namespace sluice::runtime

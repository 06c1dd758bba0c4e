#include "sluice/runtime/host_thread.hpp"

#include <algorithm>
#include <map>
#include <mutex>
#include <set>
#include <thread>

#include <pthread.h>
#include <spdlog/spdlog.h>

#include "sluice/classify/steering.hpp"
#include "sluice/host/stack.hpp"
#include "sluice/runtime/kernel_thread.hpp"

namespace sluice::runtime {

using namespace std::chrono_literals;
using port::PuntRequest;

namespace {

/// The sources of `snat`, and the single destinations of `dnat`, that touch an interface's subnets and that
/// their entries allow there.
std::vector<config::AddressRange> nat_addresses(const config::Config& config, packet::InterfaceId id,
                                                std::span<const packet::Prefix> subnets) {
    const auto allows = [id](const config::Rule& rule, auto field) {
        const auto names_it = [&](const config::Match& match) {
            return std::ranges::count(match.*field, id) != 0;
        };
        return ((rule.match.*field).empty() || names_it(rule.match)) &&
               std::ranges::none_of(rule.excluded, names_it);
    };
    std::vector<config::AddressRange> ranges;
    for (std::size_t at = 0; at < config.snat.rules.size(); ++at) {
        const config::Translation& to = config.snat.translations[at];
        if (to.kind == config::Translation::Kind::addresses && to.proxy_arp &&
            allows(config.snat.rules[at], &config::Match::out))
            ranges.push_back(to.addresses);
    }
    for (std::size_t at = 0; at < config.dnat.rules.size(); ++at) {
        const config::Rule& rule = config.dnat.rules[at];
        const config::Translation& to = config.dnat.translations[at];
        if (to.kind == config::Translation::Kind::none || !to.proxy_arp || !allows(rule, &config::Match::in))
            continue;
        for (const packet::Prefix& dst : rule.match.dst)
            if (dst.length == dst.address.bits()) ranges.push_back({dst.address, dst.address});
    }
    std::erase_if(ranges, [&](const config::AddressRange& range) {
        return std::ranges::none_of(subnets, [&](const packet::Prefix& subnet) {
            return subnet.contains(range.low) || subnet.contains(range.high);
        });
    });
    return ranges;
}

std::vector<host::LocalInterface> local_interfaces(const config::Config& config, const port::Links& links,
                                                   const route::Fib& fib) {
    std::vector<host::LocalInterface> interfaces;
    for (const packet::InterfaceId id : links.ids()) {
        const port::Link& link = links[id];
        interfaces.push_back({.mac = link.mac,
                              .mtu = link.mtu,
                              .addresses = fib.addresses(id),
                              .up = link.up,
                              .attachments = link.attachments,
                              .live = link.live,
                              .initial_mac = link.initial_mac,
                              .nat_addresses = nat_addresses(config, id, fib.addresses(id))});
    }
    return interfaces;
}

/// The gateways to resolve ahead of traffic. Those behind a capture file cannot answer.
std::vector<config::OnLink> live_gateways(const classify::Tables& tables, const port::Links& links) {
    std::vector<config::OnLink> gateways;
    for (const config::OnLink& gateway : tables.gateways())
        if (links[gateway.interface].live) gateways.push_back(gateway);
    return gateways;
}

/// Those of all hosts and routers, OSPF, RIP, VRRP and DHCPv6, for devices that will not pass all multicast.
std::set<packet::MacAddress> routing_groups() {
    std::set<packet::MacAddress> macs{{{0x33, 0x33, 0, 1, 0, 2}}};
    for (const std::uint8_t last : {1, 2, 5, 6, 9, 18})
        macs.insert({{{0x01, 0x00, 0x5e, 0, 0, last}}, {{0x33, 0x33, 0, 0, 0, last}}});
    return macs;
}

/// A RARP request (RFC 903) from `mac`. Hosts ignore it, and switches learn from it where `mac` is.
std::array<std::uint8_t, 60> switch_announcement(const packet::MacAddress& mac) {
    constexpr std::array<std::uint8_t, 10> rarp_request{0x80, 0x35, 0, 1, 8, 0, 6, 4, 0, 3};
    constexpr std::size_t sender = 22, target = 32;
    std::array<std::uint8_t, 60> frame{0xff, 0xff, 0xff, 0xff, 0xff, 0xff};
    packet::store(&frame[packet::ethernet::type], rarp_request);
    for (const std::size_t at : {sizeof mac, sender, target}) packet::store(&frame[at], mac);
    return frame;
}

void log_link_changes(const config::Config& config, const port::Links& before, const port::Links& after) {
    for (const packet::InterfaceId id : after.ids()) {
        if (!before.has(id) || !after.has(id)) continue;
        const std::string& name = config.interface(id).name;
        const port::Link& was = before[id];
        const port::Link& is = after[id];
        if (was.up != is.up) {
            spdlog::info("interface {}: link {}", name, is.up ? "up" : "down");
        } else if (was.attachments != is.attachments) {
            spdlog::info("interface {}: attached to its device", name);
        }
        if (was.mac != is.mac)
            spdlog::info("interface {}: MAC changed from {} to {}", name, to_string(was.mac),
                         to_string(is.mac));
        if (was.mtu != is.mtu) spdlog::info("interface {}: MTU changed from {} to {}", name, was.mtu, is.mtu);
    }
}

}  // namespace

class HostThread::Loop {
public:
    Loop(Dataplane& dataplane, const eal::MbufPool& pool, KernelThread* linux_side);

    std::vector<host::NeighborReport> neighbors() const {
        if (linux_ != nullptr) return linux_->neighbors();
        const std::lock_guard lock{mutex_};
        return stack_.resolver().report(host::Time::clock::now());
    }
    host::Counts counts() const {
        const std::lock_guard lock{mutex_};
        host::Counts counts = stack_.counts();
        counts.silent_gateways = dataplane_.snapshot()->silent_gateways.size();
        return counts;
    }

private:
    static constexpr auto tick_interval = 100ms;
    /// How soon the thread tries again to publish links or neighbours, if another thread was publishing.
    static constexpr auto retry_interval = 10ms;
    /// After any work the thread sleeps this long and cannot be woken, which limits the workers' wake-up
    /// calls to 2,000 a second.
    static constexpr auto batch_interval = 500us;
    /// An iteration stops taking one kind of request once it has sent this many frames, so that the router's
    /// own frames never fill the TX queues that they share with forwarded ones.
    static constexpr std::uint64_t max_frames_per_batch = 64;

    void run(const std::stop_token& stop);
    bool iterate();
    void apply_snapshot(const snapshot::Snapshot& snapshot, host::Time now);
    void follow_reload(const config::Config& config, const port::Links& links);
    void update_filters(const port::Links& links);
    void announce_failovers(const port::Links& before);
    bool send(packet::InterfaceId out, packet::Bytes bytes);
    void probe_gateways(const snapshot::Snapshot& snapshot, host::Time now);
    bool handle_batch(PuntRequest::Kind kind, host::Time now);
    void handle(const PuntRequest& request, host::Time now);
    void handle(const PuntRequest& request, packet::Bytes frame, host::Time now);
    void publish_neighbors(host::Time now);

    Dataplane& dataplane_;
    const eal::MbufPool& pool_;
    KernelThread* linux_;
    snapshot::Epoch epoch_{};  ///< Of the snapshot that `stack_` was last given, and that `links_` is from.
    std::shared_ptr<const port::Links> links_;
    std::vector<config::Interface> interfaces_;  ///< Of the same snapshot's config.
    std::map<port::PortId, std::set<packet::MacAddress>> multicast_filters_;
    std::weak_ptr<const classify::Tables> probed_tables_;  ///< Those that `worth_probing_` is from.
    std::set<config::OnLink> worth_probing_;
    host::Time next_tick_;
    host::Time next_publication_;
    bool unpublished_ = false;
    host::Buffer bytes_;

    mutable std::mutex mutex_;  ///< Guards `stack_` against neighbors() and counts().
    host::Stack stack_;

    std::jthread thread_;
};

HostThread::Loop::Loop(Dataplane& dataplane, const eal::MbufPool& pool, KernelThread* linux_side)
    : dataplane_(dataplane),
      pool_(pool),
      linux_(linux_side),
      stack_([this](packet::InterfaceId out, packet::Bytes bytes) { return send(out, bytes); }) {
    apply_snapshot(*dataplane_.snapshot(), host::Time::clock::now());
    thread_ = std::jthread{[this](const std::stop_token& stop) { run(stop); }};
    pthread_setname_np(thread_.native_handle(), "host");
}

void HostThread::Loop::run(const std::stop_token& stop) {
    while (!stop.stop_requested()) {
        try {
            if (iterate()) {
                std::this_thread::sleep_for(batch_interval);
            } else {
                const host::Time until = unpublished_ ? std::min(next_tick_, next_publication_) : next_tick_;
                dataplane_.punt_queues().wait(
                    std::max<std::chrono::nanoseconds>(until - host::Time::clock::now(), 1ns));
            }
        } catch (const std::bad_alloc&) {
            spdlog::error("out of memory for ARP, neighbour discovery and ICMP; trying again");
            std::this_thread::sleep_for(1s);
        }
    }
}

/// Returns whether there was any work.
bool HostThread::Loop::iterate() {
    const bool is_tick = host::Time::clock::now() >= next_tick_;
    // Polling is slow if a port has to reopen its device.
    const bool links_are_published = is_tick && dataplane_.poll_links();
    const host::Time now = host::Time::clock::now();
    auto snapshot = dataplane_.snapshot();
    apply_snapshot(*snapshot, now);
    if (is_tick) probe_gateways(*snapshot, now);
    const std::shared_ptr<conntrack::Table> connections = snapshot->connections;
    snapshot.reset();  // Its last owner frees its tables, which would hold up this thread's frames.
    if (is_tick) {
        next_tick_ = now + (links_are_published ? tick_interval : retry_interval);
        const std::lock_guard lock{mutex_};
        if (linux_ == nullptr) stack_.tick(now);
    }
    bool handled = false;
    for (std::size_t kind = 0; kind < PuntRequest::kinds; ++kind)
        handled |= handle_batch(PuntRequest::Kind(kind), now);
    if (linux_ == nullptr) publish_neighbors(now);
    if (connections) handled |= connections->populate_ahead();
    return handled;
}

/// Passes a reload or a change of link on to the protocols.
void HostThread::Loop::apply_snapshot(const snapshot::Snapshot& snapshot, host::Time now) {
    if (snapshot.epoch == epoch_) return;
    const config::Config& config = *snapshot.config;
    const port::Links& links = *snapshot.links;
    const auto before = std::exchange(links_, snapshot.links);
    {
        const std::lock_guard lock{mutex_};
        stack_.configure(local_interfaces(config, links, snapshot.tables->fib()), config.neighbors,
                         live_gateways(*snapshot.tables, links), now);
    }
    if (before) follow_reload(config, links);
    interfaces_ = config.interfaces;
    update_filters(links);
    if (before) announce_failovers(*before);
    if (before) log_link_changes(config, *before, links);
    epoch_ = snapshot.epoch;
}

/// Has the devices let in the frames of the VLANs and MACs that are new since `interfaces_`.
void HostThread::Loop::follow_reload(const config::Config& config, const port::Links& links) {
    for (const packet::InterfaceId id : links.ids()) {
        const config::Interface& is = config.interface(id);
        const config::Interface was =
            fmt::underlying(id) < interfaces_.size() ? interfaces_[fmt::underlying(id)] : is.removed();
        if (is.is_removed || (is.mac == was.mac && is.parent == was.parent && is.vlan == was.vlan)) continue;
        port::Port& port = dataplane_.port(links[id].port);
        is.vlan ? port.add_vlan(*is.vlan) : port.set_mac(is.mac);
        if (is.vlan && is.mac) port.add_unicast(*is.mac);
    }
}

void HostThread::Loop::update_filters(const port::Links& links) {
    std::map<port::PortId, std::set<packet::MacAddress>> filters;
    for (const packet::InterfaceId id : links.ids()) {
        if (!links.has(id)) continue;
        std::set<packet::MacAddress>& macs = filters[links[id].port];
        macs.insert(host::multicast_mac(host::all_nodes));
        if (linux_ != nullptr) macs.merge(routing_groups());
        for (const packet::MacAddress& mac : links[id].tap.virtual_macs)
            dataplane_.port(links[id].port).add_unicast(mac);
        for (const packet::IpAddress& group : stack_.interfaces()[id].multicast_groups())
            macs.insert(host::multicast_mac(group));
    }
    for (const auto& [port, macs] : filters) {
        if (macs != multicast_filters_[port])
            dataplane_.port(port).set_multicast(std::vector(macs.begin(), macs.end()));
    }
    multicast_filters_ = std::move(filters);
}

/// Tells the switches of the router's MACs on each bond that has moved to another member, and on its VLANs.
void HostThread::Loop::announce_failovers(const port::Links& before) {
    for (const packet::InterfaceId id : links_->ids()) {
        const port::Link& link = (*links_)[id];
        if (!before.has(id) || before[id].failovers == link.failovers) continue;
        send(id, switch_announcement(link.mac));
        for (const packet::MacAddress& mac : link.tap.virtual_macs) send(id, switch_announcement(mac));
    }
}

bool HostThread::Loop::send(packet::InterfaceId out, packet::Bytes bytes) {
    rte_mbuf* frame = pool_.copy_of(bytes);
    return frame != nullptr && dataplane_.punt_queues().send((*links_)[out], frame);
}

/// A gateway with a static neighbour entry may not speak ARP or NDP at all, so it is never probed.
void HostThread::Loop::probe_gateways(const snapshot::Snapshot& snapshot, host::Time now) {
    const config::Config& config = *snapshot.config;
    if (probed_tables_.lock() != snapshot.tables) {
        worth_probing_ = classify::gateways_with_alternatives(*snapshot.tables);
        for (const config::Neighbor& each : config.neighbors) worth_probing_.erase(each.at);
        probed_tables_ = snapshot.tables;
    }
    std::vector<config::OnLink> gateways;
    for (const config::OnLink& at : worth_probing_) {
        if (gateways.size() == host::GatewayMonitor::max_gateways) break;
        if (links_->has(at.interface) && stack_.interfaces()[at.interface].is_active() &&
            (linux_ == nullptr || !linux_->is_static(at)))
            gateways.push_back(at);
    }
    host::GatewayMonitor& monitor = stack_.gateway_monitor();
    std::unique_lock lock{mutex_};
    monitor.watch(gateways);
    monitor.tick(now);
    lock.unlock();

    const std::vector<config::OnLink>& was = snapshot.silent_gateways;
    const std::vector<config::OnLink> is = monitor.silent();
    if (is == was || !dataplane_.try_set_silent_gateways(is)) return;
    const auto name_of = [&](const config::OnLink& at) {
        return to_string(at.address) + " on " + config.interface(at.interface).name;
    };
    for (const config::OnLink& at : is)
        if (!std::ranges::binary_search(was, at)) spdlog::warn("gateway {} does not answer", name_of(at));
    for (const config::OnLink& at : was)
        if (!std::ranges::binary_search(is, at) && monitor.watches(at))
            spdlog::info("gateway {} answers again", name_of(at));
}

bool HostThread::Loop::handle_batch(PuntRequest::Kind kind, host::Time now) {
    const std::lock_guard lock{mutex_};
    const auto frames = [this] { return stack_.counts().sent + stack_.counts().unsent; };
    const std::uint64_t limit = frames() + max_frames_per_batch;
    const std::size_t slots =
        kind == PuntRequest::Kind::resolve ? port::PuntQueues::resolve_slots : port::PuntQueues::frame_slots;
    std::size_t handled = 0;
    for (PuntRequest request; handled < slots && frames() < limit; ++handled) {
        if (dataplane_.punt_queues().take(kind, {&request, 1}) == 0) break;
        handle(request, now);
    }
    return handled != 0;
}

void HostThread::Loop::handle(const PuntRequest& request, host::Time now) {
    const eal::OwnedMbuf frame{request.frame};
    // The workers learn of a new VLAN a moment before this thread does.
    if (!links_->has(frame ? request.in : request.neighbor.interface)) return;
    if (frame && eal::is_gso(frame.get())) {
        port::Segmenter segments = port::segmenter_of(frame.get());
        while (!segments.done()) {
            handle(request, segments.next(), now);
            if (request.kind == PuntRequest::Kind::error) break;
        }
        return;
    }
    bytes_.clear();
    if (frame) eal::copy_out(frame.get(), bytes_);
    handle(request, bytes_, now);
}

void HostThread::Loop::handle(const PuntRequest& request, packet::Bytes frame, host::Time now) {
    const host::ReceivedFrame received{request.in, frame, request.payload_offset};
    using enum PuntRequest::Kind;
    if (request.kind == discovery) stack_.gateway_monitor().input(received);
    if (linux_ != nullptr && request.kind != error) {
        if (request.kind == resolve) return linux_->resolve(request.neighbor);
        if (request.kind == discovery) stack_.resolver().stand_in(received, now);
        return linux_->taps().deliver(received, (*links_)[request.in]);
    }
    switch (request.kind) {
        case discovery: return stack_.input_discovery(received, now);
        case resolve: return stack_.resolver().resolve(request.neighbor, now);
        case routing:
        case local: return stack_.icmp().input(received, now);
        case error: return stack_.icmp().report_drop(received, request.cause, now);
    }
}

/// Each publication rebuilds the workers' table. The next waits three times as long as this one took, up to a
/// tick, so that changes are batched under load.
void HostThread::Loop::publish_neighbors(host::Time now) {
    host::NeighborTable& table = stack_.resolver().table();
    unpublished_ |= table.take_change();
    if (!unpublished_ || now < next_publication_) return;
    const host::Time began = host::Time::clock::now();
    std::vector<snapshot::LearnedNeighbor> learnt;
    for (const host::NeighborReport& each : table.resolved(now))
        learnt.push_back({{each.at, *each.mac}, each.state == host::NeighborState::stale});
    if (!dataplane_.try_set_neighbors(std::move(learnt))) {
        next_publication_ = began + retry_interval;
        return;
    }
    unpublished_ = false;
    const host::Time ended = host::Time::clock::now();
    next_publication_ = ended + std::min<host::Time::duration>(3 * (ended - began), tick_interval);
}

HostThread::HostThread(Dataplane& dataplane, const eal::MbufPool& pool, KernelThread* linux_side)
    : loop_(std::make_unique<Loop>(dataplane, pool, linux_side)) {}

HostThread::~HostThread() = default;

std::vector<host::NeighborReport> HostThread::neighbors() const {
    return loop_->neighbors();
}

host::Counts HostThread::counts() const {
    return loop_->counts();
}

}  // namespace sluice::runtime

#include "sluice/host/host.hpp"

#include <algorithm>
#include <mutex>
#include <thread>

#include <pthread.h>
#include <spdlog/spdlog.h>

#include "sluice/host/icmp.hpp"
#include "sluice/host/resolver.hpp"

namespace sluice::host {

using namespace std::chrono_literals;
using dataplane::HostRequest;

class Host::Loop {
public:
    Loop(dataplane::Dataplane& dataplane, const dataplane::MbufPool& pool);

    std::vector<NeighborReport> neighbors() const {
        const std::lock_guard lock{mutex_};
        return resolver_.report(Time::clock::now());
    }
    Counts counts() const {
        const std::lock_guard lock{mutex_};
        return outlet_.counts;
    }

private:
    static constexpr auto tick_time = 100ms;
    /// After any work the thread rests unwakeably, so workers ring for it 2,000 times a second at most.
    static constexpr auto rest_time = 500us;
    /// A round stops taking one kind of request once it has sent this many frames, so that the router's own
    /// frames never fill the TX queues that they share with forwarded ones.
    static constexpr std::uint64_t frames_per_round = 64;

    void run(const std::stop_token& stop);
    bool round();
    void follow_config();
    void watch_links(Time now);
    bool serve(HostRequest::Kind kind, Time now);
    void serve(const HostRequest& request, Time now);
    void publish(Time now);

    dataplane::Dataplane& dataplane_;
    std::shared_ptr<const config::Config> config_;
    std::vector<packet::InterfaceId> down_;
    Time next_tick_;
    Time next_publication_;
    bool unpublished_ = false;
    Buffer bytes_;

    mutable std::mutex mutex_;  ///< Guards the four below against neighbors() and counts().
    Identity identity_;
    Outlet outlet_;
    Resolver resolver_{identity_, outlet_};
    Icmp icmp_{identity_, outlet_};

    std::jthread thread_;
};

Host::Loop::Loop(dataplane::Dataplane& dataplane, const dataplane::MbufPool& pool) : dataplane_(dataplane) {
    outlet_.transmit = [&dataplane, &pool](packet::InterfaceId out, packet::Bytes bytes) {
        rte_mbuf* frame = pool.copy_of(bytes);
        return frame != nullptr && dataplane.host_channel().send(out, frame);
    };
    follow_config();
    thread_ = std::jthread{[this](const std::stop_token& stop) { run(stop); }};
    pthread_setname_np(thread_.native_handle(), "host");
}

void Host::Loop::run(const std::stop_token& stop) {
    while (!stop.stop_requested()) {
        try {
            if (round()) {
                std::this_thread::sleep_for(rest_time);
            } else {
                const Time until = unpublished_ ? std::min(next_tick_, next_publication_) : next_tick_;
                dataplane_.host_channel().wait(
                    std::max<std::chrono::nanoseconds>(until - Time::clock::now(), 1ns));
            }
        } catch (const std::bad_alloc&) {
            spdlog::error("out of memory for ARP, neighbour discovery and ICMP; trying again");
            std::this_thread::sleep_for(1s);
        }
    }
}

/// Returns whether there was any request.
bool Host::Loop::round() {
    follow_config();
    const Time now = Time::clock::now();
    if (now >= next_tick_) {
        next_tick_ = now + tick_time;
        watch_links(now);
        const std::lock_guard lock{mutex_};
        resolver_.tick(now);
    }
    bool served = false;
    for (std::size_t kind = 0; kind < HostRequest::kinds; ++kind)
        served |= serve(HostRequest::Kind(kind), now);
    publish(now);
    return served;
}

void Host::Loop::follow_config() {
    const auto snapshot = dataplane_.snapshot();
    if (snapshot->config == config_) return;
    const dataplane::Links& links = dataplane_.links();
    std::vector<Station> stations;
    for (const packet::InterfaceId id : links.ids())
        stations.push_back(
            {links[id].mac, links[id].mtu, snapshot->config->interfaces[stations.size()].addresses});
    // Nothing is said unprompted into a capture file.
    std::vector<config::OnLink> gateways;
    for (const classify::NextHop& hop : snapshot->tables->next_hops()) {
        if (hop.gateway && links[hop.interface].live) gateways.push_back({hop.interface, *hop.gateway});
    }

    const std::lock_guard lock{mutex_};
    const Identity before = std::exchange(identity_, Identity{std::move(stations)});
    resolver_.configure(snapshot->config->neighbors, gateways);
    for (const packet::InterfaceId id : links.ids()) {
        if (links[id].live && (!config_ || before[id].addresses != identity_[id].addresses))
            resolver_.greet(id, Time::clock::now());
    }
    config_ = snapshot->config;
}

void Host::Loop::watch_links(Time now) {
    const std::vector<packet::InterfaceId> was_down = std::exchange(down_, dataplane_.check_links());
    if (down_ == was_down) return;
    for (const packet::InterfaceId id : dataplane_.links().ids()) {
        const bool up = std::ranges::count(down_, id) == 0;
        if (up == (std::ranges::count(was_down, id) == 0)) continue;
        spdlog::info("interface {}: link {}", config_->interfaces[static_cast<std::size_t>(id)].name,
                     up ? "up" : "down");
        const std::lock_guard lock{mutex_};
        if (up && dataplane_.links()[id].live) resolver_.greet(id, now);
    }
}

bool Host::Loop::serve(HostRequest::Kind kind, Time now) {
    const std::lock_guard lock{mutex_};
    const auto frames = [this] { return outlet_.counts.sent + outlet_.counts.unsent; };
    const std::uint64_t enough = frames() + frames_per_round;
    const std::size_t slots = kind == HostRequest::Kind::resolve ? dataplane::HostChannel::resolve_slots
                                                                 : dataplane::HostChannel::frame_slots;
    std::size_t served = 0;
    for (HostRequest request; served < slots && frames() < enough; ++served) {
        if (dataplane_.host_channel().take(kind, {&request, 1}) == 0) break;
        serve(request, now);
    }
    return served != 0;
}

void Host::Loop::serve(const HostRequest& request, Time now) {
    if (request.kind == HostRequest::Kind::resolve) return resolver_.resolve(request.neighbor, now);
    const std::unique_ptr<rte_mbuf, void (*)(rte_mbuf*)> frame{request.frame, rte_pktmbuf_free};
    bytes_.clear();
    dataplane::copy_out(frame.get(), bytes_);
    const Arrival arrival{request.in, bytes_, request.payload_offset};
    if (request.kind == HostRequest::Kind::discovery) return resolver_.hear(arrival, now);
    if (request.kind == HostRequest::Kind::local) return icmp_.hear(arrival, now);
    icmp_.report(arrival, request.reason, request.mtu, now);
}

/// Each publication rebuilds the workers' table, so changes gather until the last one's cost is paid off.
void Host::Loop::publish(Time now) {
    unpublished_ |= resolver_.table().take_change();
    if (!unpublished_ || now < next_publication_) return;
    const Time began = Time::clock::now();
    std::vector<dataplane::LearntNeighbor> learnt;
    for (const NeighborReport& known : resolver_.table().known(now))
        learnt.push_back({{known.at, *known.mac}, known.state == NeighborState::stale});
    dataplane_.set_neighbors(std::move(learnt));
    unpublished_ = false;
    const Time ended = Time::clock::now();
    next_publication_ = ended + std::min<Time::duration>(3 * (ended - began), tick_time);
}

Host::Host(dataplane::Dataplane& dataplane, const dataplane::MbufPool& pool)
    : loop_(std::make_unique<Loop>(dataplane, pool)) {}

Host::~Host() = default;

std::vector<NeighborReport> Host::neighbors() const {
    return loop_->neighbors();
}

Counts Host::counts() const {
    return loop_->counts();
}

}  // namespace sluice::host

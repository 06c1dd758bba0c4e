#include "sluice/runtime/kernel_thread.hpp"

#include <poll.h>
#include <pthread.h>
#include <spdlog/spdlog.h>

#include "sluice/host/resolver.hpp"
#include "sluice/runtime/live_routes.hpp"

namespace sluice::runtime {

using namespace std::chrono_literals;

namespace {

constexpr std::size_t most_in_a_batch = 20'000;
/// Linux's neighbour table holds 1,024 by default, and a scan of a subnet must not fill it.
constexpr std::size_t most_unanswered = 512;

bool same_addresses(const config::Config& a, const config::Config& b) {
    return std::ranges::equal(a.interfaces, b.interfaces, {}, &config::Interface::addresses,
                              &config::Interface::addresses);
}

std::vector<kernel::Mirror::Name> linux_names(const config::Config& config) {
    std::vector<kernel::Mirror::Name> names;
    names.reserve(config.interfaces.size());
    for (const config::Interface& interface : config.interfaces)
        names.push_back({interface.is_removed ? "" : interface.linux_name(), interface.is_tunnel()});
    return names;
}

void tune(const std::string& tap) {
    if (!kernel::tune_tap(tap))
        spdlog::warn("kernel: cannot set the sysctls of {}; is /proc/sys read-only?", printable(tap));
}

/// The pause between two batches of routes. Each batch makes the workers scan their caches, and the pause
/// keeps that to about 1% of their time.
std::chrono::milliseconds batch_interval(const config::Config& config) {
    return std::clamp<std::chrono::milliseconds>(1ms * (cache::geometry(config.cache).entries / 1000), 20ms,
                                                 1s);
}

}  // namespace

KernelThread::KernelThread(kernel::Netns& netns, Dataplane& dataplane, const eal::MbufPool& pool)
    : netns_(netns),
      dataplane_(dataplane),
      mirror_(linux_names(*dataplane.snapshot()->config)),
      config_(dataplane.snapshot()->config),
      links_(dataplane.snapshot()->links) {
    // Opening a tap raises its carrier, and the daemons then attract traffic. So Linux's routes are read
    // first.
    attach();
    taps_.resize(links_->ids().size());
    tap_thread_.emplace(dataplane_, pool);
    set_up_taps(links_->ids());
    do {
        iterate();
    } while (mirror_.routes().backlog() > most_in_a_batch);
    thread_ = std::jthread{[this](const std::stop_token& stop) { run(stop); }};
    pthread_setname_np(thread_.native_handle(), "kernel");
}

KernelThread::~KernelThread() {
    thread_.request_stop();
    wakeup_.set();
}

void KernelThread::run(const std::stop_token& stop) {
    constexpr auto tick = 50ms;
    while (!stop.stop_requested()) {
        std::chrono::milliseconds pause = 1s;
        try {
            const std::lock_guard lock{mirror_mutex_};
            pause = iterate();
        } catch (const std::exception& error) {
            spdlog::error("cannot follow Linux, and will try again: {}", error.what());
            mirror_.ask_for_dump();
        }
        const int events = reader_ ? reader_->descriptor() : -1;  // attach() may have failed.
        std::array<pollfd, 2> polled{{{wakeup_.descriptor(), POLLIN}, {events, POLLIN}}};
        if (::poll(polled.data(), 1, static_cast<int>(pause.count())) == 0 && mirror_.routes().backlog() == 0)
            ::poll(polled.data(), polled.size(), tick.count());
        wakeup_.clear();
    }
}

std::chrono::milliseconds KernelThread::iterate() {
    const auto snapshot = dataplane_.snapshot();
    follow_namespace();
    bool has_more = reader_->read_events();
    if (mirror_.needs_dump()) {
        publish_links();
        publish_routes();
        dump();
    } else if (!has_more) {
        reader_->check_ipv6_routes();
    }
    follow_router(*snapshot);
    resolve_neighbors(*snapshot, Clock::now());
    if (!has_more) has_more = reader_->read_events();
    publish_links();
    publish_neighbors();
    const bool routes_changed = publish_routes();

    counts_.routes = mirror_.routes().size();
    counts_.route_backlog = mirror_.routes().backlog();
    const std::lock_guard lock{mailbox_mutex_};
    shown_counts_ = counts_;
    if (has_more || counts_.route_backlog != 0) return 0ms;
    return routes_changed ? batch_interval(*snapshot->config) : 1ms;
}

void KernelThread::attach() {
    netns_.run([this] {
        requests_ = port::Netlink{};
        reader_.emplace(mirror_, counts_);
    });
    provisioner_.emplace(*requests_, mirror_);
    dump();
    while (mirror_.routes().backlog() != 0) publish_routes();
}

// The router's open file keeps a deleted namespace alive, though nobody can enter it by name.
void KernelThread::follow_namespace() {
    using enum kernel::Netns::Name;
    if (Clock::now() < netns_due_ && reader_) return;
    netns_due_ = Clock::now() + 500ms;
    const kernel::Netns::Name name = netns_.follow_name();
    if (name == gone && netns_name_ == unchanged) {
        spdlog::warn(
            "kernel: the network namespace {} has been deleted; its routes stay in force until it is made "
            "again",
            netns_.name());
    }
    if (name == moved)
        spdlog::warn("kernel: the network namespace {} has been made again; the taps move there",
                     netns_.name());
    // It stays `moved` until attach() has succeeded.
    if (netns_name_ != moved) netns_name_ = name;
    if (netns_name_ != moved) return;
    attach();
    netns_name_ = unchanged;
    for (const packet::InterfaceId id : links_->ids())
        if (links_->has(id)) remake_tap(id);
}

void KernelThread::dump() {
    reader_->dump();
    routes_are_due_ = true;
}

void KernelThread::set_up_taps(std::vector<packet::InterfaceId> ids) {
    for (const packet::InterfaceId id : ids)
        if (config_->interface(id).is_tunnel()) set_up_tunnel(id);
    std::erase_if(ids, [this](packet::InterfaceId id) { return tunnels_.contains(id); });
    netns_.run([&] {
        for (const packet::InterfaceId id : ids) {
            const auto at = static_cast<std::size_t>(id);
            const std::string& name = config_->interface(id).name;
            taps_[at] ? taps_[at]->reopen() : void(taps_[at] = std::make_shared<kernel::Tap>(name));
            taps_[at]->set_carrier((*links_)[id].up);
            provisioner_->confine(name);
            tune(name);
        }
    });
    tap_thread_->set_taps(taps_);
    reader_->read_events();
    for (const packet::InterfaceId id : ids) {
        if (const kernel::Link* tap = mirror_.tap(id)) provisioner_->set_link(*tap, (*links_)[id], true);
        seen_taps_.erase(id);
    }
    reader_->read_events();
    addresses_are_due_ = true;
}

void KernelThread::set_up_tunnel(packet::InterfaceId id) {
    const config::Interface& interface = config_->interface(id);
    taps_[static_cast<std::size_t>(id)].reset();
    tap_thread_->set_taps(taps_);
    tunnels_.erase(id);
    tunnels_.try_emplace(id, netns_, interface,
                         dynamic_cast<port::TunnelPort&>(dataplane_.port((*links_)[id].port)));
    if (mirror_.tap(id) == nullptr)
        spdlog::info("interface {}: waiting for Linux to make {} in {}", printable(interface.name),
                     printable(interface.linux_name()), netns_.name());
}

// A tap that cannot be made must not hold up the others.
void KernelThread::remake_tap(packet::InterfaceId id) try {
    set_up_taps({id});
    unmade_taps_.erase(id);
} catch (const std::system_error& error) {
    if (unmade_taps_.insert(id).second) spdlog::error("{}", error.what());
    taps_due_ = Clock::now() + 2s;
}

void KernelThread::follow_router(const snapshot::Snapshot& snapshot) {
    const auto before = std::exchange(links_, snapshot.links);
    const auto old = std::exchange(config_, snapshot.config);
    if (old != config_) {
        follow_interfaces();
        addresses_are_due_ |= !same_addresses(*old, *config_);
        routes_are_due_ |=
            old->neighbors != config_->neighbors || !route::same_routes(old->routes, config_->routes);
    }
    for (const packet::InterfaceId id : links_->ids())
        if (links_->has(id)) follow_link(id, (before->has(id) ? *before : *links_)[id]);
    dataplane_.live_routes().set_outages(snapshot.outages());
    if (std::exchange(addresses_are_due_, false)) {
        reader_->read_events();
        provisioner_->set_addresses(*config_);
        routes_are_due_ = true;
    }
    if (std::exchange(routes_are_due_, false)) provisioner_->set_routes(*config_);
}

void KernelThread::follow_interfaces() {
    taps_.resize(config_->interfaces.size());
    for (const packet::InterfaceId id : links_->ids()) {
        if (links_->has(id)) continue;
        if (const kernel::Link* tap = mirror_.tap(id)) provisioner_->remove(*tap);
        taps_[static_cast<std::size_t>(id)].reset();
    }
    tap_thread_->set_taps(taps_);
    mirror_.set_names(linux_names(*config_));
}

void KernelThread::follow_link(packet::InterfaceId id, const port::Link& was) {
    if (const auto tunnel = tunnels_.find(id); tunnel != tunnels_.end())
        return follow_tunnel(id, tunnel->second);
    const port::Link& is = (*links_)[id];
    const auto differ = [](const auto& a, const auto& b) { return a.mac != b.mac || a.mtu != b.mtu; };
    const std::shared_ptr<kernel::Tap>& file = taps_[static_cast<std::size_t>(id)];
    if (const kernel::Link* tap = file ? mirror_.tap(id) : nullptr) {
        // The tap is set back only when it has just changed, so a value that Linux refuses is not retried for
        // ever.
        const kernel::Link seen = std::exchange(seen_taps_.try_emplace(id, *tap).first->second, *tap);
        const bool was_changed_by_hand = differ(*tap, seen) && differ(*tap, was) && differ(*tap, is);
        if (was_changed_by_hand) {
            spdlog::warn(
                "kernel: the MAC or MTU of the tap {} was changed in Linux, and is set back to {} and {}; "
                "change it in the config or on the device",
                printable(tap->name), to_string(is.mac), is.mtu);
        }
        if (was_changed_by_hand || differ(was, is)) {
            // Linux forgets a tap's neighbours at a new MAC, and all of its IPv6 at an MTU under 1,280.
            provisioner_->set_link(*tap, is, false);
            netns_.run([&] { tune(tap->name); });
            reader_->read_events();
            if (const kernel::Link* now = mirror_.tap(id)) seen_taps_[id] = *now;
            addresses_are_due_ = true;
        }
    } else if (Clock::now() >= taps_due_) {
        remake_tap(id);
    }
    if (file && was.attachments != is.attachments) file->set_carrier(false);
    if (file && (was.attachments != is.attachments || was.up != is.up)) file->set_carrier(is.up);
    routes_are_due_ |= is.tap.enabled && !was.tap.enabled;
}

void KernelThread::follow_tunnel(packet::InterfaceId id, kernel::Tunnel& tunnel) {
    if (!tunnel.follow(mirror_.tap(id))) return;
    taps_[static_cast<std::size_t>(id)] = tunnel.tap();
    tap_thread_->set_taps(taps_);
    addresses_are_due_ = true;
}

void KernelThread::publish_links() {
    if (!mirror_.take_link_change()) return;
    dataplane_.set_tap_states(mirror_.tap_states());
    dataplane_.live_routes().set_addresses(mirror_.usable_addresses(), mirror_.deprecated_addresses());
}

void KernelThread::publish_neighbors() {
    if (!mirror_.take_neighbor_change()) return;
    std::vector<snapshot::LearnedNeighbor> learnt;
    std::set<config::OnLink> fixed;
    for (const auto& [at, neighbor] : mirror_.neighbors()) {
        if (neighbor.mac)
            learnt.push_back({{at, *neighbor.mac}, neighbor.state == host::NeighborState::stale});
        if (neighbor.state == host::NeighborState::fixed) fixed.insert(at);
    }
    dataplane_.set_neighbors(std::move(learnt));
    const std::lock_guard lock{mailbox_mutex_};
    static_neighbors_.swap(fixed);
}

bool KernelThread::publish_routes() {
    kernel::RouteMirror& routes = mirror_.routes();
    const kernel::RouteMirror::Batch batch = routes.begin_batch(most_in_a_batch);
    if (batch.taken == 0 && !batch.has_altered_targets && !batch.has_other_targets) return false;
    dataplane_.live_routes().apply(batch, routes.targets());
    routes.finish_batch(batch);
    counts_.route_updates += batch.taken;
    ++counts_.route_batches;
    const bool lacks_room = dataplane_.snapshot()->tables->hops_left_out() != 0;
    if (std::exchange(lacks_room_for_hops_, lacks_room) == lacks_room) return true;
    if (lacks_room) {
        spdlog::error(
            "kernel: Linux's routes have more than {} next hops, so some are unusable; `sluice routes` shows "
            "which",
            route::NextHopGroups::max_next_hops);
    } else {
        spdlog::info("kernel: all of Linux's next hops have room again");
    }
    return true;
}

// Linux never sees the transit packets, so it has to be told which neighbours are in use.
void KernelThread::resolve_neighbors(const snapshot::Snapshot& snapshot, Clock::time_point now) {
    using enum host::NeighborState;
    const auto state_of = [this](const config::OnLink& at) {
        const auto known = mirror_.neighbors().find(at);
        return known == mirror_.neighbors().end() ? failed : known->second.state;
    };
    const auto ask = [&](const config::OnLink& at) {
        if (state_of(at) != failed && state_of(at) != stale) return false;
        provisioner_->resolve(at);
        mirror_.note_probe(at);
        return true;
    };
    constexpr auto probing_time = 3s;
    std::erase_if(asked_, [&](const auto& each) {
        return state_of(each.first) == reachable || now > each.second + probing_time;
    });
    std::set<config::OnLink> wanted;
    {
        const std::lock_guard lock{mailbox_mutex_};
        wanted.swap(wanted_);
    }
    for (const config::OnLink& at : wanted) {
        if (state_of(at) == stale) {
            ask(at);
        } else if (asked_.size() < most_unanswered && !asked_.contains(at) && ask(at)) {
            asked_.emplace(at, now);
        }
    }
    if (now < gateways_due_) return;
    gateways_due_ = now + 1s;
    for (std::size_t count = 0; const config::OnLink& gateway : snapshot.tables->gateways())
        if ((*links_)[gateway.interface].live && count++ < host::Resolver::max_gateways) ask(gateway);
}

void KernelThread::resolve(const config::OnLink& neighbor) {
    const std::lock_guard lock{mailbox_mutex_};
    if (wanted_.size() < port::PuntQueues::resolve_slots && wanted_.insert(neighbor).second) wakeup_.set();
}

bool KernelThread::is_static(const config::OnLink& neighbor) const {
    const std::lock_guard lock{mailbox_mutex_};
    return static_neighbors_.contains(neighbor);
}

counters::KernelCounts KernelThread::counts() const {
    const std::lock_guard lock{mailbox_mutex_};
    counters::KernelCounts counts = shown_counts_;
    tap_thread_->add_counts(counts);
    return counts;
}

std::vector<host::NeighborReport> KernelThread::neighbors() const {
    const std::lock_guard lock{mirror_mutex_};
    std::vector<host::NeighborReport> reports;
    for (const auto& [at, each] : mirror_.neighbors()) {
        const auto age =
            each.age + std::chrono::duration_cast<std::chrono::milliseconds>(Clock::now() - each.told_at);
        reports.push_back({at, each.mac, each.state, each.state == host::NeighborState::fixed ? 0ms : age});
    }
    return reports;
}

void KernelThread::read_routes(const std::function<void(const kernel::RouteMirror&)>& read) const {
    const std::lock_guard lock{mirror_mutex_};
    read(mirror_.routes());
}

}  // namespace sluice::runtime

#include "sluice/runtime/dataplane.hpp"

#include <algorithm>
#include <thread>
#include <utility>

#include <fmt/format.h>
#include <pthread.h>
#include <rte_lcore.h>

#include "sluice/datapath/worker.hpp"
#include "sluice/runtime/devices.hpp"
#include "sluice/runtime/live_routes.hpp"
#include "sluice/runtime/log_writer.hpp"
#include "sluice/runtime/publisher.hpp"

namespace sluice::runtime {

using namespace std::chrono_literals;

struct Dataplane::Parts {
    Parts(const config::Config& config, port::PortSet& port_set, const eal::CpuPlan& plan,
          DataplaneOptions options);

    /// Starts a thread on `cpu` that DPDK knows as an lcore and the RCU as a reader.
    template <class Loop>
    void launch(const std::string& name, config::Cpu cpu, Loop loop);
    [[nodiscard]] std::uint64_t received() const;
    [[nodiscard]] std::uint64_t omitted_lines() const;
    [[nodiscard]] bool drained() const;
    void wake_workers() const {
        for (const auto& worker : workers) worker->wake();
    }

    port::PortSet& ports;
    eal::CpuPlan cpus;
    config::Lcores::Idle idle;
    port::Links links;  ///< As at the start, for what is fixed about the ports.
    std::vector<port::TxRing> tx_rings;
    std::vector<datapath::Inbox> inboxes;
    std::vector<std::unique_ptr<counters::WorkerCounters>> counters;
    port::PuntQueues host;
    LogWriter log_writer;
    snapshot::SnapshotRcu rcu;
    Publisher publisher;
    std::unique_ptr<LiveRoutes> live_routes;
    datapath::SlowPath slow_path;
    datapath::ArrivalClock cpu_clock;
    datapath::FirstFragmentLog first_fragments;
    std::vector<std::unique_ptr<datapath::Worker>> workers;
    std::vector<std::thread> threads;
    std::atomic<datapath::Phase> phase = datapath::Phase::running;
    std::atomic<eal::Cycles> started_at = 0;
    std::atomic<eal::Cycles> stopped_at = 0;
    std::atomic<bool> stopped = false;
};

namespace {

template <class Make>
auto make_n(std::size_t count, Make make) {
    std::vector<decltype(make())> made;
    std::generate_n(std::back_inserter(made), count, make);
    return made;
}

bool is_capture(const std::unique_ptr<port::Port>& port) {
    return port->traits().input == port::Input::capture ||
           port->traits().input == port::Input::endless_capture;
}

void add_vlans(counters::Totals& totals, std::span<const std::unique_ptr<counters::WorkerCounters>> workers) {
    for (std::size_t id = 0; id < totals.config->interfaces.size(); ++id) {
        const std::optional<packet::InterfaceId> parent = totals.config->interfaces[id].parent;
        if (!parent) continue;
        const auto port = std::ranges::find(totals.ports, *parent, &counters::PortTotals::interface);
        counters::PortTotals sum{.interface = static_cast<packet::InterfaceId>(id),
                                 .link_up = port != totals.ports.end() && port->link_up};
        for (const auto& worker : workers) {
            sum.rx += read(worker->vlans[id].rx);
            sum.tx += read(worker->vlans[id].tx);
        }
        totals.vlans.push_back(sum);
    }
}

}  // namespace

Dataplane::Parts::Parts(const config::Config& config, port::PortSet& port_set, const eal::CpuPlan& plan,
                        DataplaneOptions options)
    : ports(port_set),
      cpus(plan),
      idle(config.lcores.idle),
      links(config, ports),
      tx_rings(make_n(ports.ports.size(), [] { return port::TxRing{datapath::tx_ring_slots}; })),
      inboxes(make_n(cpus.workers.size(), [] { return datapath::Inbox{datapath::inbox_slots}; })),
      counters(make_n(cpus.workers.size(),
                      [&] { return std::make_unique<counters::WorkerCounters>(ports.ports.size()); })),
      host(tx_rings),
      log_writer([this] { return omitted_lines(); }),
      rcu(cpus.workers.size() + cpus.slow_path.size(), [this] { wake_workers(); }),
      publisher(ports, counters, rcu, options.shadowing, options.placeholder_mac),
      live_routes(options.has_live_routes ? std::make_unique<LiveRoutes>(publisher) : nullptr),
      slow_path(idle, std::move(options.slow_path_gate)) {
    const bool lossless = std::ranges::any_of(ports.ports, is_capture);
    if (!options.to_host)
        options.to_host = [this](const port::PuntRequest& request) { return host.post(request); };
    for (std::vector<datapath::RxQueue>& queues :
         plan_queues(ports, links, cpus.workers.size(), config.lcores.spread)) {
        for (datapath::RxQueue& queue : queues) queue.native = options.entry.value_or(queue.native);
        workers.push_back(std::make_unique<datapath::Worker>(datapath::WorkerSetup{
            .number = workers.size(),
            .queues = std::move(queues),
            .links = links,
            .ports = ports,
            .tx_rings = tx_rings,
            .inboxes = inboxes,
            .slow_path = cpus.slow_path.empty() ? nullptr : &slow_path,
            .to_host = options.to_host,
            .log = log_writer.log(),
            .first_fragments = first_fragments,
            .sink = options.sink,
            .arrivals = options.arrivals ? *options.arrivals : cpu_clock,
            .counters = *counters[workers.size()],
            .phase = phase,
            .miss_queue = config.lcores.miss_queue,
            .lossless = lossless,
            .tx_timeout = options.tx_timeout.value_or(lossless ? eal::to_cycles(250ms) : 0),
            .bypass = options.bypass,
            .sleeps = idle == config::Lcores::Idle::sleep,
        }));
    }
}

template <class Loop>
void Dataplane::Parts::launch(const std::string& name, config::Cpu cpu, Loop loop) {
    threads.emplace_back([this, cpu, loop, number = threads.size()] {
        eal::run_this_thread_on({cpu});
        rte_thread_register();  // Only gives it a cache in each pool, so it can do without.
        {
            snapshot::SnapshotRcu::Reader reader{rcu, static_cast<unsigned>(number)};
            loop(reader, datapath::IdleBackoff{idle, cpus.is_shared(cpu)});
        }
        rte_thread_unregister();
    });
    pthread_setname_np(threads.back().native_handle(), name.c_str());
}

std::uint64_t Dataplane::Parts::received() const {
    std::uint64_t packets = 0;
    for (const auto& worker : counters) {
        for (const counters::PortCounters& port : worker->ports) packets += port.rx.packets.get();
    }
    return packets;
}

std::uint64_t Dataplane::Parts::omitted_lines() const {
    std::uint64_t lines = 0;
    for (const auto& worker : counters) lines += worker->log_omitted.get();
    return lines;
}

bool Dataplane::Parts::drained() const {
    if (!std::ranges::all_of(workers, &datapath::Worker::done_receiving)) return false;
    std::uint64_t settled = 0;
    for (const auto& worker : counters) {
        for (const counters::Counter& fate : worker->fates) settled += fate.get();
    }
    return settled == received();
}

Dataplane::Dataplane(const config::Config& config, const std::shared_ptr<const classify::Tables>& tables,
                     port::PortSet& ports, const eal::CpuPlan& cpus, DataplaneOptions options)
    : parts_(std::make_unique<Parts>(config, ports, cpus, std::move(options))) {
    reconfigure(config, tables);
}

Dataplane::~Dataplane() {
    stop();
}

void Dataplane::start() {
    Parts& parts = *parts_;
    parts.started_at = eal::cycles_now();
    for (std::size_t i = 0; i < parts.cpus.slow_path.size(); ++i) {
        parts.launch(fmt::format("slow-path-{}", i), parts.cpus.slow_path[i],
                     [&parts](snapshot::SnapshotRcu::Reader& reader, datapath::IdleBackoff backoff) {
                         parts.slow_path.run(reader, backoff);
                     });
    }
    for (std::size_t i = 0; i < parts.workers.size(); ++i) {
        parts.launch(fmt::format("worker-{}", i), parts.cpus.workers[i],
                     [&parts, i](snapshot::SnapshotRcu::Reader& reader, datapath::IdleBackoff backoff) {
                         parts.workers[i]->run(reader, backoff);
                     });
    }
}

void Dataplane::stop() {
    Parts& parts = *parts_;
    if (parts.threads.empty()) return;
    parts.phase = datapath::Phase::draining;
    parts.wake_workers();
    const eal::Cycles limit = eal::cycles_now() + eal::to_cycles(3s);
    while (!parts.drained() && eal::cycles_now() < limit) std::this_thread::sleep_for(100us);
    parts.stopped_at = eal::cycles_now();
    parts.phase = datapath::Phase::ending;
    parts.wake_workers();
    parts.slow_path.stop();
    for (std::thread& thread : std::exchange(parts.threads, {})) thread.join();

    const auto last = snapshot();
    for (const auto& worker : parts.workers) worker->discard(*last);
    parts.host.discard();
    parts.log_writer.stop();
    parts.stopped = true;
}

bool Dataplane::finished() const {
    const auto reads_a_capture = [](const auto& port) {
        return port->traits().input == port::Input::capture;
    };
    return std::ranges::any_of(parts_->ports.ports, reads_a_capture) && parts_->drained();
}

void Dataplane::reconfigure(const config::Config& config,
                            const std::shared_ptr<const classify::Tables>& tables) {
    parts_->log_writer.set_interfaces(config);
    if (tables->rule_set().logs) parts_->log_writer.start();
    if (parts_->live_routes) return parts_->live_routes->set_config(config, *tables);
    parts_->publisher.set_config(config, *tables);
}

void Dataplane::set_neighbors(std::vector<snapshot::LearnedNeighbor> neighbors) {
    parts_->publisher.set_neighbors(std::move(neighbors));
}

bool Dataplane::try_set_neighbors(std::vector<snapshot::LearnedNeighbor> neighbors) {
    return parts_->publisher.try_set_neighbors(std::move(neighbors));
}

bool Dataplane::try_set_silent_gateways(std::vector<config::OnLink> gateways) {
    return parts_->publisher.try_set_silent_gateways(std::move(gateways));
}

bool Dataplane::poll_links() {
    std::vector<port::LinkState> states;
    for (const auto& port : parts_->ports.ports)
        states.push_back(port->poll_link([this] { parts_->rcu.synchronize(); }));
    return parts_->publisher.try_set_link_states(states);
}

port::Port& Dataplane::port(port::PortId id) {
    return *parts_->ports.ports[static_cast<std::size_t>(id)];
}

void Dataplane::set_tap_states(std::vector<port::TapState> states) {
    parts_->publisher.set_tap_states(std::move(states));
}

void Dataplane::set_capturing(const std::shared_ptr<capture::Capture>& capture, bool is_running) {
    parts_->publisher.set_capturing(capture, is_running);
}

void Dataplane::set_sampling(const std::shared_ptr<capture::SampleQueue>& queue, bool is_running) {
    parts_->publisher.set_sampling(queue, is_running);
}

std::uint64_t Dataplane::received() const {
    return parts_->received();
}

LiveRoutes& Dataplane::live_routes() {
    return *parts_->live_routes;
}

void Dataplane::between_changes(const std::function<void(const snapshot::Snapshot&)>& act) const {
    parts_->publisher.between_changes(act);
}

std::shared_ptr<const snapshot::Snapshot> Dataplane::snapshot() const {
    return parts_->publisher.current();
}

counters::Totals Dataplane::totals() const {
    const Parts& parts = *parts_;
    const bool stopped = parts.stopped;
    counters::Totals totals{.cycles_per_second = rte_get_tsc_hz()};
    parts.publisher.report(totals);
    // Read after the fates, so that it cannot be behind them.
    const std::uint64_t received = parts.received();
    totals.in_flight = received - totals.all.settled();
    totals.received = stopped ? received : totals.all.settled();
    if (const eal::Cycles start = parts.started_at; start != 0) {
        totals.seconds =
            eal::to_seconds((stopped ? parts.stopped_at.load() : eal::cycles_now()) - start).count();
    }
    for (std::size_t i = 0; i < parts.ports.ports.size(); ++i) {
        const port::Port& port = *parts.ports.ports[i];
        counters::PortTotals& sum = totals.ports.emplace_back(
            counters::PortTotals{.interface = parts.links.untagged(static_cast<port::PortId>(i)),
                                 .losses = port.losses(),
                                 .link_up = port.link_up()});
        for (const auto& worker : parts.counters) {
            sum.rx += read(worker->ports[i].rx);
            sum.tx += read(worker->ports[i].tx);
        }
    }
    add_vlans(totals, parts.counters);
    return totals;
}

port::PuntQueues& Dataplane::punt_queues() {
    return parts_->host;
}

}  // namespace sluice::runtime

#include "sluice/dataplane/dataplane.hpp"

#include <algorithm>
#include <thread>
#include <utility>

#include <fmt/format.h>
#include <pthread.h>
#include <rte_lcore.h>

#include "sluice/dataplane/publisher.hpp"
#include "sluice/dataplane/worker.hpp"

namespace sluice::dataplane {

using namespace std::chrono_literals;

struct Dataplane::Parts {
    Parts(const config::Config& config, PortSet& port_set, const CpuPlan& plan, DataplaneOptions options);

    /// Starts a thread on `cpu` that DPDK knows as an lcore and the RCU as a reader.
    template <class Life>
    void launch(const std::string& name, config::Cpu cpu, Life life);
    [[nodiscard]] std::uint64_t received() const;
    [[nodiscard]] bool drained() const;

    PortSet& ports;
    CpuPlan cpus;
    config::Lcores::Idle idle;
    Links links;
    std::vector<TxRing> tx_rings;
    std::vector<Inbox> inboxes;
    std::vector<std::unique_ptr<WorkerCounters>> counters;
    HostChannel host;
    SnapshotRcu rcu;
    Publisher publisher;
    SlowPath slow_path;
    std::vector<std::unique_ptr<Worker>> workers;
    std::vector<std::thread> threads;
    std::atomic<Phase> phase = Phase::running;
    std::atomic<Cycles> started_at = 0;
    std::atomic<Cycles> stopped_at = 0;
    std::atomic<bool> stopped = false;
};

namespace {

template <class Make>
auto several(std::size_t count, Make make) {
    std::vector<decltype(make())> made;
    std::generate_n(std::back_inserter(made), count, make);
    return made;
}

bool is_capture(const std::unique_ptr<Port>& port) {
    return port->traits().input == Input::capture || port->traits().input == Input::endless_capture;
}

}  // namespace

Dataplane::Parts::Parts(const config::Config& config, PortSet& port_set, const CpuPlan& plan,
                        DataplaneOptions options)
    : ports(port_set),
      cpus(plan),
      idle(config.lcores.idle),
      links(config, ports),
      tx_rings(several(ports.ports.size(), [] { return TxRing{tx_ring_slots}; })),
      inboxes(several(cpus.workers.size(), [] { return Inbox{inbox_slots}; })),
      counters(
          several(cpus.workers.size(), [&] { return std::make_unique<WorkerCounters>(ports.ports.size()); })),
      host(links, tx_rings),
      rcu(cpus.workers.size() + cpus.slow_path.size()),
      publisher(links, counters, rcu, options.dry_run.has_value()),
      slow_path(idle, std::move(options.slow_path_gate)) {
    for (std::vector<RxQueue>& queues :
         plan_queues(ports, links, cpus.workers.size(), config.lcores.spread)) {
        if (options.dry_run) {
            for (RxQueue& queue : queues) queue.native = options.dry_run->entry;
        }
        workers.push_back(std::make_unique<Worker>(WorkerSetup{
            .number = workers.size(),
            .queues = std::move(queues),
            .links = links,
            .ports = ports,
            .tx_rings = tx_rings,
            .inboxes = inboxes,
            .slow_path = cpus.slow_path.empty() ? nullptr : &slow_path,
            .host = options.dry_run ? nullptr : &host,
            .journal = options.dry_run ? options.dry_run->journal : nullptr,
            .counters = *counters[workers.size()],
            .phase = phase,
            .miss_queue = config.lcores.miss_queue,
            .lossless = std::ranges::any_of(ports.ports, is_capture),
        }));
    }
}

template <class Life>
void Dataplane::Parts::launch(const std::string& name, config::Cpu cpu, Life life) {
    threads.emplace_back([this, cpu, life, number = threads.size()] {
        run_this_thread_on({cpu});
        rte_thread_register();  // Only gives it a cache in each pool, so it can do without.
        {
            SnapshotRcu::Reader reader{rcu, static_cast<unsigned>(number)};
            life(reader, Idler{idle, cpus.is_shared(cpu)});
        }
        rte_thread_unregister();
    });
    pthread_setname_np(threads.back().native_handle(), name.c_str());
}

std::uint64_t Dataplane::Parts::received() const {
    std::uint64_t packets = 0;
    for (const auto& worker : counters) {
        for (const PortCounters& port : worker->ports) packets += port.rx.packets.get();
    }
    return packets;
}

bool Dataplane::Parts::drained() const {
    if (!std::ranges::all_of(workers, &Worker::done_receiving)) return false;
    std::uint64_t settled = 0;
    for (const auto& worker : counters) {
        for (const Counter& fate : worker->fates) settled += fate.get();
    }
    return settled == received();
}

Dataplane::Dataplane(const config::Config& config, std::shared_ptr<const classify::Tables> tables,
                     PortSet& ports, const CpuPlan& cpus, DataplaneOptions options)
    : parts_(std::make_unique<Parts>(config, ports, cpus, std::move(options))) {
    reconfigure(config, std::move(tables));
}

Dataplane::~Dataplane() {
    stop();
}

void Dataplane::start() {
    Parts& parts = *parts_;
    parts.started_at = cycles_now();
    for (std::size_t i = 0; i < parts.cpus.slow_path.size(); ++i) {
        parts.launch(
            fmt::format("slow-path-{}", i), parts.cpus.slow_path[i],
            [&parts](SnapshotRcu::Reader& reader, Idler idler) { parts.slow_path.run(reader, idler); });
    }
    for (std::size_t i = 0; i < parts.workers.size(); ++i) {
        parts.launch(
            fmt::format("worker-{}", i), parts.cpus.workers[i],
            [&parts, i](SnapshotRcu::Reader& reader, Idler idler) { parts.workers[i]->run(reader, idler); });
    }
}

void Dataplane::stop() {
    Parts& parts = *parts_;
    if (parts.threads.empty()) return;
    parts.phase = Phase::draining;
    const Cycles limit = cycles_now() + to_cycles(3s);
    while (!parts.drained() && cycles_now() < limit) std::this_thread::sleep_for(100us);
    parts.stopped_at = cycles_now();
    parts.phase = Phase::ending;
    parts.slow_path.stop();
    for (std::thread& thread : std::exchange(parts.threads, {})) thread.join();

    const auto last = snapshot();
    for (const auto& worker : parts.workers) worker->discard(*last);
    parts.host.discard();
    parts.stopped = true;
}

bool Dataplane::finished() const {
    const auto reads_a_capture = [](const auto& port) { return port->traits().input == Input::capture; };
    return std::ranges::any_of(parts_->ports.ports, reads_a_capture) && parts_->drained();
}

void Dataplane::reconfigure(const config::Config& config, std::shared_ptr<const classify::Tables> tables) {
    parts_->publisher.set_config(config, std::move(tables));
}

void Dataplane::set_neighbors(std::vector<LearntNeighbor> neighbors) {
    parts_->publisher.set_neighbors(std::move(neighbors));
}

std::vector<packet::InterfaceId> Dataplane::check_links() {
    std::vector<bool> up;
    for (const auto& port : parts_->ports.ports) up.push_back(port->link_up());
    std::vector<packet::InterfaceId> down = links().ids();
    std::erase_if(down,
                  [&](packet::InterfaceId id) { return up[static_cast<std::size_t>(links()[id].port)]; });
    parts_->publisher.set_links_down(down);
    return down;
}

std::shared_ptr<const Snapshot> Dataplane::snapshot() const {
    return parts_->publisher.current();
}

Totals Dataplane::totals() const {
    const Parts& parts = *parts_;
    const bool stopped = parts.stopped;
    Totals totals;
    parts.publisher.report(totals);
    // Read after the fates, so that it cannot be behind them.
    const std::uint64_t received = parts.received();
    totals.in_flight = received - totals.all.settled();
    totals.received = stopped ? received : totals.all.settled();
    if (const Cycles start = parts.started_at; start != 0) {
        totals.seconds = to_seconds((stopped ? parts.stopped_at.load() : cycles_now()) - start).count();
    }
    for (std::size_t i = 0; i < parts.ports.ports.size(); ++i) {
        const Port& port = *parts.ports.ports[i];
        PortTotals& sum =
            totals.ports.emplace_back(PortTotals{.interface = links().untagged(static_cast<PortId>(i)),
                                                 .losses = port.losses(),
                                                 .link_up = port.link_up()});
        for (const auto& worker : parts.counters) {
            sum.rx += read(worker->ports[i].rx);
            sum.tx += read(worker->ports[i].tx);
        }
    }
    return totals;
}

const Links& Dataplane::links() const {
    return parts_->links;
}

HostChannel& Dataplane::host_channel() {
    return parts_->host;
}

}  // namespace sluice::dataplane

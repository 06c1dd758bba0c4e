#pragma once

#include <chrono>
#include <deque>
#include <stdexcept>
#include <thread>

#include "sluice/datapath/burst.hpp"
#include "sluice/port/ring_port.hpp"
#include "sluice/runtime/dataplane.hpp"
#include "sluice/runtime/devices.hpp"
#include "support/eal.hpp"

namespace sluice::test {

using Frame = std::vector<std::uint8_t>;

struct RingRouterOptions {
    std::size_t workers = 1;
    std::size_t slow_path = 0;
    /// With `live` the router drops what it has no room for; with `endless_capture` it waits.
    port::Input input = port::Input::live;
    std::function<void()> slow_path_gate;
    std::optional<datapath::BypassSchedule> bypass;
    bool has_live_routes = false;
    const datapath::ArrivalClock* arrivals = nullptr;
    std::size_t mbufs = 0;  ///< By default, enough.
    unsigned wire_slots = 4096;
    std::vector<config::Cpu> cpus = eal::allowed_cpus();  ///< The lcores take these in turn.
};

/// A running dataplane whose ports are rings, with the test as the network. Every port has the MAC
/// 02:00:00:00:00:01 unless the config says otherwise. No host thread runs.
class RingRouter {
public:
    explicit RingRouter(const config::Config& config, const RingRouterOptions& options = {})
        : tables_(classify::Tables::build(config, eal().table_heap())) {
        eal::CpuPlan cpus;
        const std::vector<config::Cpu>& allowed = options.cpus;
        for (std::size_t i = 0; i < options.workers + options.slow_path; ++i) {
            (i < options.workers ? cpus.workers : cpus.slow_path).push_back(allowed[i % allowed.size()]);
        }
        const std::size_t enough = runtime::mbufs_held_by_router(config, cpus) + 3 * options.wire_slots;
        ports_.pools.push_back(std::make_unique<eal::MbufPool>(options.mbufs != 0 ? options.mbufs : enough,
                                                               2048, eal().packet_heap()));
        for (const config::Interface& interface : config.interfaces) {
            if (!interface.device) continue;
            const port::EthdevSettings settings{.name = interface.name,
                                                .input = options.input,
                                                .queues = static_cast<unsigned>(options.workers),
                                                .mac = packet::MacAddress{{2, 0, 0, 0, 0, 1}}};
            ports_.ports.push_back(wires_.emplace_back(options.wire_slots).open(settings, pool()));
        }
        output.resize(wires_.size());
        dataplane_.emplace(config, tables_, ports_, cpus,
                           runtime::DataplaneOptions{.arrivals = options.arrivals,
                                                     .bypass = options.bypass,
                                                     .has_live_routes = options.has_live_routes,
                                                     .slow_path_gate = options.slow_path_gate});
        dataplane_->start();
    }

    /// Waits for room on the wire, collecting meanwhile.
    void send(rte_mbuf* frame, std::size_t port = 0) {
        wait_until([&] { return wires_.at(port).to_router.push(frame); });
        if (++sent_ % 64 == 0) collect();
    }
    void send(const Frame& frame, std::size_t port = 0) { send(mbuf(frame), port); }
    /// Sends the frames so that the router receives them in one burst. The wire must have room.
    void send_burst(std::span<const Frame> frames) {
        std::vector<rte_mbuf*> mbufs;
        for (const Frame& frame : frames) mbufs.push_back(mbuf(frame));
        sent_ += wires_.front().to_router.push(mbufs);
    }

    rte_mbuf* mbuf(packet::Bytes bytes) {
        rte_mbuf* made = nullptr;
        wait_until([&] { return (made = pool().copy_of(bytes)) != nullptr; });
        return made;
    }

    /// Moves what the router has sent to `output`.
    void collect() {
        for (std::size_t port = 0; port < wires_.size() && collecting; ++port) {
            for (rte_mbuf* frame = nullptr; wires_[port].from_router.pop({&frame, 1}) == 1;
                 rte_pktmbuf_free(frame)) {
                eal::copy_out(frame, output[port].emplace_back());
            }
        }
    }

    template <class Condition>
    void wait_until(Condition condition) {
        const auto limit = std::chrono::steady_clock::now() + std::chrono::seconds{60};
        while (!condition()) {
            if (std::chrono::steady_clock::now() > limit)
                throw std::runtime_error("the router never got there");
            collect();
            std::this_thread::sleep_for(std::chrono::microseconds{50});
        }
    }

    /// Waits until all but `waiting` of the packets sent have been forwarded, delivered or dropped.
    counters::Totals settle(std::size_t waiting = 0) {
        wait_until([&] {
            const counters::Totals totals = dataplane_->totals();
            return totals.received + waiting == sent_ && totals.in_flight == waiting;
        });
        collect();
        return dataplane_->totals();
    }

    /// Returns once the new config is in force.
    void reload(const config::Config& config) {
        tables_ = classify::Tables::build(config, eal().table_heap(), tables_.get());
        dataplane_->reconfigure(config, tables_);
    }

    /// Stops the router, and returns how many mbufs it leaked.
    std::size_t stop() {
        dataplane_->stop();
        collecting = true;
        collect();
        return pool().in_use();
    }

    runtime::Dataplane& dataplane() { return *dataplane_; }
    port::RingPair& wire(std::size_t port) { return wires_.at(port); }
    eal::MbufPool& pool() { return *ports_.pools.front(); }

    std::vector<std::vector<Frame>> output;  ///< By port, in the order of leaving.
    bool collecting = true;                  ///< False lets the outgoing wires fill.

private:
    std::shared_ptr<const classify::Tables> tables_;
    std::deque<port::RingPair> wires_;
    port::PortSet ports_;
    std::optional<runtime::Dataplane> dataplane_;
    std::uint64_t sent_ = 0;
};

}  // namespace sluice::test

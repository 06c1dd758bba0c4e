#include "sluice/control/router.hpp"

#include <algorithm>

#include <spdlog/spdlog.h>
#include <systemd/sd-daemon.h>

#include "sluice/classify/open_ports.hpp"
#include "sluice/control/background_log.hpp"
#include "sluice/control/management_servers.hpp"
#include "sluice/control/signals.hpp"
#include "sluice/runtime/devices.hpp"

namespace sluice::control {
namespace {

eal::EalOptions needs_of(const config::Config& config, const eal::CpuPlan& cpus,
                         const RouterOptions& options) {
    eal::EalOptions needs = runtime::eal_options(config, cpus);
    needs.extra_arguments = options.eal_arguments;
    return needs;
}

std::string cpu_list(const std::vector<config::Cpu>& cpus) {
    std::string text;
    for (const config::Cpu cpu : cpus)
        text += fmt::format("{}{}", text.empty() ? "CPU " : ", ", fmt::underlying(cpu));
    return text;
}

/// The parts of a router, in the order that they start.
class Router {
public:
    Router(const RouterOptions& options, Reloader::Source source, Signals& signals)
        : cpus_(eal::CpuPlan::of(source.config.lcores)),
          listeners_(source.config),
          netns_(source.config.kernel ? std::optional<kernel::Netns>{*source.config.kernel} : std::nullopt),
          eal_(needs_of(source.config, cpus_, options)) {
        auto tables = classify::Tables::build(source.config, eal_.table_heap());
        if (const auto warning = classify::open_ports_warning(source.config, *tables))
            spdlog::warn("{}", *warning);
        signals.expect_orderly_stop();
        ports_ = runtime::open_ports(eal_, source.config, cpus_);
        dataplane_.emplace(source.config, std::move(tables), ports_, cpus_,
                           runtime::DataplaneOptions{.has_live_routes = netns_.has_value()});

        eal::run_this_thread_on(cpus_.spare());  // Threads started later inherit this affinity.
        if (netns_) {
            linux_ = std::make_unique<runtime::KernelThread>(*netns_, *dataplane_, *ports_.pools.front());
            connections_.emplace(*netns_, *dataplane_);
        }
        dataplane_->start();
        started_ = Signals::Clock::now();
        host_.emplace(*dataplane_, *ports_.pools.front(), linux_.get());
        reloader_.emplace(std::move(source), *dataplane_, eal_.table_heap(), options.watch);
        sflow_.emplace(*dataplane_);
        servers_.emplace(listeners_, *dataplane_, *host_, linux_.get(),
                         connections_ ? &*connections_ : nullptr, *sflow_, *reloader_);
        spdlog::info("forwarding, with workers on {} and the slow path on {}", cpu_list(cpus_.workers),
                     cpus_.slow_path.empty() ? "the workers" : cpu_list(cpus_.slow_path));
    }

    void run(Signals& signals, std::chrono::duration<double> duration) {
        using namespace std::chrono_literals;
        const auto end = started_ + std::chrono::duration_cast<Signals::Clock::duration>(duration);
        const bool may_finish = std::ranges::any_of(
            ports_.ports, [](const auto& port) { return port->traits().input == port::Input::capture; });
        for (auto now = started_; now < end && !dataplane_->finished(); now = Signals::Clock::now()) {
            const Signals::Request request = signals.wait_until(may_finish ? std::min(end, now + 10ms) : end);
            if (request == Signals::Request::stop) return;
            if (request == Signals::Request::reload) reloader_->request();
        }
    }

    stats::Report stop() {
        reloader_->close();
        servers_->close();
        listeners_.control.reset();
        const host::Counts host_counts = host_->counts();
        host_.reset();
        auto kernel_counts = linux_ ? std::optional{linux_->counts()} : std::nullopt;
        linux_.reset();
        dataplane_->stop();
        sflow_->finish();
        if (connections_ && kernel_counts) {
            connections_->finish();
            connections_->add_counts(*kernel_counts);
        }
        stats::Report last{.totals = dataplane_->totals(), .reloads = reloader_->record()};
        last.totals.host = host_counts;
        last.totals.kernel = kernel_counts;
        last.totals.sflow = sflow_->counts();
        servers_->write_final_stats(last);
        servers_.reset();
        sflow_.reset();
        connections_.reset();
        dataplane_.reset();
        last.mbufs_leaked = ports_.close();
        return last;
    }

private:
    eal::CpuPlan cpus_;
    Listeners listeners_;
    std::optional<kernel::Netns> netns_;
    eal::Eal eal_;
    port::PortSet ports_;
    std::optional<runtime::Dataplane> dataplane_;
    std::unique_ptr<runtime::KernelThread> linux_;
    std::optional<runtime::ConnectionThread> connections_;
    Signals::Clock::time_point started_;
    std::optional<runtime::HostThread> host_;
    std::optional<Reloader> reloader_;
    std::optional<SflowThread> sflow_;
    std::optional<ManagementServers> servers_;
};

}  // namespace

void run_router(const RouterOptions& options, const std::function<void(const stats::Report&)>& on_stop) {
    constexpr std::chrono::years forever{100};
    Signals signals;
    const BackgroundLog log;  // Its thread inherits the blocked signals.
    Router router{options, Reloader::Source{options.config}, signals};
    // The workers forward and the taps exist, so systemd may start the units that are ordered after this one.
    sd_notify(0, "READY=1");
    router.run(signals, options.duration.value_or(forever));
    sd_notify(0, "STOPPING=1");
    const stats::Report last = router.stop();
    log.print_last([&] { on_stop(last); });
}

}  // namespace sluice::control

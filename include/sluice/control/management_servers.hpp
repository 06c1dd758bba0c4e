#pragma once

#include <list>

#include "sluice/control/capture_thread.hpp"
#include "sluice/control/reloader.hpp"
#include "sluice/control/server.hpp"
#include "sluice/control/sflow_thread.hpp"
#include "sluice/control/socket_file.hpp"
#include "sluice/runtime/connection_thread.hpp"
#include "sluice/runtime/host_thread.hpp"
#include "sluice/runtime/kernel_thread.hpp"
#include "sluice/stats/stats_thread.hpp"
#include "sluice/stats/telemetry.hpp"

namespace sluice::control {

/// The sockets and file that a config asks for. They are opened before the slow parts of start-up, so that
/// an address in use is reported at once. Clients that come early wait.
struct Listeners {
    explicit Listeners(const config::Config& config);

    std::unique_ptr<SocketFile> control;
    os::FileDescriptor metrics;
};

/// The control socket, the metrics port, telemetry and `stats.file`. Each has its own thread, so that
/// none waits for another, or for a reload.
class ManagementServers {
public:
    /// The arguments must outlive it. The two pointers are null without `kernel:`.
    ManagementServers(Listeners& listeners, runtime::Dataplane& dataplane, const runtime::HostThread& host,
                      const runtime::KernelThread* linux_side, runtime::ConnectionThread* connections,
                      const SflowThread& sflow, Reloader& reloader);

    /// Stops answering. The host thread may end after this.
    void close();
    /// Ends `stats.file` with the report of the stopped router.
    void write_final_stats(const stats::Report& last) { stats_.write(last); }

private:
    [[nodiscard]] stats::Report report() const;
    void answer(std::string_view bytes, int socket, const Respond& respond);
    void reload(const Request& request, const Reloader::Done& reply);
    void start_capture(const Request& request, int socket);
    /// Answers on a thread of its own, at the client's pace.
    void start_stream(const char* thread_name, int socket, std::function<void(const Stream&)> serve);
    /// Returns false if the request is not for routes, connections or talkers.
    bool start_listing(const Request& request, int socket);
    [[nodiscard]] std::string render(const Request& request) const;
    [[nodiscard]] std::string explain(const Request& request) const;

    runtime::Dataplane& dataplane_;
    const runtime::HostThread& host_;
    const runtime::KernelThread* linux_;
    runtime::ConnectionThread* connections_;
    const SflowThread& sflow_;
    Reloader& reloader_;
    stats::History history_;
    stats::StatsThread stats_;
    std::optional<stats::Telemetry> telemetry_;
    std::list<CaptureThread> captures_;
    std::list<Stream> listings_;
    std::optional<Server> metrics_;
    std::optional<Server> control_;
};

}  // namespace sluice::control

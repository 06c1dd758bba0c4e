#pragma once

#include "sluice/control/reloader.hpp"
#include "sluice/control/server.hpp"
#include "sluice/control/socket_file.hpp"
#include "sluice/control/stats_thread.hpp"
#include "sluice/control/telemetry.hpp"
#include "sluice/host/host.hpp"

namespace sluice::control {

/// The sockets and file that a config asks for. They are claimed before the slow parts of starting, so that
/// a clash shows at once. Clients that come early wait.
struct Listeners {
    explicit Listeners(const config::Config& config);

    std::unique_ptr<SocketFile> control;
    Descriptor metrics;
};

/// Every way in which an operator sees and steers a running router. Each has a thread of its own, so that
/// none waits for another, or for a reload.
class Outlets {
public:
    /// All that it is given must outlive it.
    Outlets(Listeners& listeners, const dataplane::Dataplane& dataplane, const host::Host& host,
            Reloader& reloader);

    /// Stops answering, and no longer needs the host. Returns the last report but for its totals.
    Report close();
    /// Ends `stats.file` with the report of the stopped router.
    void finish(const Report& last) { stats_.write(last); }

private:
    [[nodiscard]] Report report() const;
    void answer(std::string_view bytes, int socket, const Respond& respond);
    [[nodiscard]] std::string describe(const Request& request) const;

    const dataplane::Dataplane& dataplane_;
    const host::Host& host_;
    Reloader& reloader_;
    History history_;
    StatsThread stats_;
    std::optional<Telemetry> telemetry_;
    std::optional<Server> metrics_;
    std::optional<Server> control_;
};

}  // namespace sluice::control

#include "sluice/control/management_servers.hpp"

#include <spdlog/spdlog.h>

#include "sluice/classify/question.hpp"
#include "sluice/config/values.hpp"
#include "sluice/control/connection_commands.hpp"
#include "sluice/control/http.hpp"
#include "sluice/control/listings.hpp"
#include "sluice/control/set_commands.hpp"
#include "sluice/control/socket_path.hpp"
#include "sluice/control/talkers.hpp"
#include "sluice/stats/explanation.hpp"

namespace sluice::control {

Listeners::Listeners(const config::Config& config)
    : control(open_control_socket(config.control_socket, Account::current())) {
    if (config.stats.listen) metrics = listen_at(*config.stats.listen);
    if (config.stats.file) stats::StatsFile::require_writable(*config.stats.file);
}

ManagementServers::ManagementServers(Listeners& listeners, runtime::Dataplane& dataplane,
                                     const runtime::HostThread& host, const runtime::KernelThread* linux_side,
                                     runtime::ConnectionThread* connections, const SflowThread& sflow,
                                     Reloader& reloader)
    : dataplane_(dataplane),
      host_(host),
      linux_(linux_side),
      connections_(connections),
      sflow_(sflow),
      reloader_(reloader),
      stats_([this] { return report(); }, history_),
      telemetry_([this] { return report(); }) {
    if (listeners.metrics) {
        const auto scrape = [this](std::string_view request, int /*socket*/, const Respond& respond) {
            respond(http_response(request, [this] { return stats::to_metrics(report()); }));
        };
        metrics_.emplace("metrics", std::move(listeners.metrics), Service{is_whole_http_request, scrape});
        spdlog::info("metrics: http://{}/metrics", to_string(*dataplane.snapshot()->config->stats.listen));
    }
    if (listeners.control) {
        control_.emplace("control", listeners.control->take_listener(),
                         Service{is_whole_request, std::bind_front(&ManagementServers::answer, this)});
        spdlog::info("control socket: {}", listeners.control->path().native());
    }
}

void ManagementServers::close() {
    control_.reset();
    captures_.clear();
    listings_.clear();
    metrics_.reset();
    telemetry_.reset();
    stats_.stop();
}

stats::Report ManagementServers::report() const {
    stats::Report report{.totals = dataplane_.totals(), .reloads = reloader_.record()};
    report.totals.host = host_.counts();
    report.totals.sflow = sflow_.counts();
    if (linux_ != nullptr) connections_->add_counts(report.totals.kernel.emplace(linux_->counts()));
    report.recent_hit_rates = history_.hit_rates(report.totals);
    return report;
}

void ManagementServers::answer(std::string_view bytes, int socket, const Respond& respond) {
    const auto reply = [respond](const Reply& whole) { respond(encode(whole)); };
    if (const auto user = peer_user(socket); user != ::geteuid() && user != 0U) {
        return reply(
            {Reply::Outcome::failed, "only the router's own user and root may use its control socket"});
    }
    const std::optional<Request> request = parse_request(bytes);
    if (!request)
        return reply({Reply::Outcome::invalid, "unknown request; is the router another version of Sluice?"});
    try {
        if (request->kind == Request::Kind::reload) return reload(*request, reply);
        if (request->kind == Request::Kind::confirm) return reloader_.confirm(reply);
        if (request->kind == Request::Kind::capture) return start_capture(*request, socket);
        if (!start_listing(*request, socket)) reply({Reply::Outcome::ok, render(*request)});
    } catch (const InputError& error) {
        reply({Reply::Outcome::invalid, error.what()});
    }
}

void ManagementServers::reload(const Request& request, const Reloader::Done& reply) {
    if (request.arguments.contains("dry_run")) return reloader_.dry_run(reply);
    const std::optional<std::string> within = request.argument("confirm_within");
    if (!within) return reloader_.request(reply);
    using namespace std::chrono_literals;
    const std::chrono::milliseconds time = config::parse_duration(*within);
    if (time <= 0ms || time > 24h)
        throw InputError("--confirm-within: give a time from 1ms to 1d, such as 2m");
    reloader_.request_trial(time, reply);
}

void ManagementServers::start_capture(const Request& request, int socket) {
    captures_.remove_if(std::mem_fn(&CaptureThread::is_over));
    if (captures_.size() == CaptureThread::most_at_once)
        throw InputError(fmt::format("{} captures are running already; end one first", captures_.size()));
    captures_.emplace_back(request, socket, dataplane_, linux_);
}

void ManagementServers::start_stream(const char* thread_name, int socket,
                                     std::function<void(const Stream&)> serve) {
    listings_.remove_if(std::mem_fn(&Stream::is_over));
    if (listings_.size() == Server::max_clients / 2)
        throw InputError(fmt::format("{} listings are being read already; end one first", listings_.size()));
    listings_.emplace_back(thread_name, socket, std::move(serve));
}

bool ManagementServers::start_listing(const Request& request, int socket) {
    using enum Request::Kind;
    if (request.kind == routes || request.kind == routes_json) {
        start_stream("routes", socket, std::bind_front(list_routes, request, std::ref(dataplane_), linux_));
    } else if (request.kind == connections || request.kind == connections_json) {
        start_stream("listing", socket,
                     std::bind_front(serve_connections, request, std::ref(dataplane_), connections_));
    } else if (request.kind == talkers || request.kind == talkers_json) {
        start_stream("talkers", socket, std::bind_front(report_talkers, request, std::ref(dataplane_)));
    } else if (request.kind == set) {
        start_stream("set", socket, std::bind_front(serve_set_request, request, std::ref(dataplane_)));
    } else {
        return false;
    }
    return true;
}

std::string ManagementServers::render(const Request& request) const {
    switch (request.kind) {
        case Request::Kind::status_json: return stats::to_json(report()) + '\n';
        case Request::Kind::neighbors:
        case Request::Kind::neighbors_json: {
            const std::vector<host::NeighborReport> neighbors = host_.neighbors();
            const auto config = dataplane_.snapshot()->config;  // It is no older, so it has their interfaces.
            return request.kind == Request::Kind::neighbors ? stats::to_text(neighbors, *config)
                                                            : stats::to_json(neighbors, *config) + '\n';
        }
        case Request::Kind::top: {
            const stats::Report now = report();
            return stats::top_screen(now, history_.baseline(now.totals), request.rows);
        }
        case Request::Kind::status: return stats::to_text(report());
        case Request::Kind::explain:
        case Request::Kind::explain_json: return explain(request);
        case Request::Kind::connections:
        case Request::Kind::connections_json:
        case Request::Kind::routes:
        case Request::Kind::routes_json:
        case Request::Kind::talkers:
        case Request::Kind::talkers_json:
        case Request::Kind::set:
        case Request::Kind::capture:
        case Request::Kind::confirm:
        case Request::Kind::reload: break;
    }
    throw std::logic_error("the request has nothing to render");
}

std::string ManagementServers::explain(const Request& request) const {
    std::string text;
    const auto answer = [&](const classify::LearntRoutes& learnt) {
        const auto now = dataplane_.snapshot();
        classify::Question question = classify::read_question(*now->config, request.arguments);
        question.now = eal::time_now();
        const stats::Answer facts{*now->config, *now->tables, question, learnt};
        text = request.kind == Request::Kind::explain ? facts.to_text() : facts.to_json();
    };
    if (linux_ == nullptr) return answer({}), text;
    linux_->read_routes([&](const kernel::RouteMirror& routes) { answer(routes.learnt()); });
    return text;
}

}  // namespace sluice::control

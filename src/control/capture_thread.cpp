#include "sluice/control/capture_thread.hpp"

#include <charconv>

#include <fcntl.h>
#include <fmt/ranges.h>
#include <poll.h>
#include <spdlog/spdlog.h>

#include "sluice/stats/capture_text.hpp"
#include "sluice/trace/pcapng_blocks.hpp"

namespace sluice::control {
namespace {

struct ClientGone : std::exception {};

std::vector<std::string> printable_names(const config::Config& config) {
    std::vector<std::string> names = config.interface_names();
    std::ranges::transform(names, names.begin(), printable);
    return names;
}

capture::Capture capture_for(const Request& request, const snapshot::Snapshot& snapshot) {
    const config::Config& config = *snapshot.config;
    capture::Capture capture{.filter = capture::Filter{""},
                             .rule = request.argument("rule"),
                             .only_drops = request.arguments.contains("drops"),
                             .rings = std::deque<capture::RecordRing>(snapshot.workers.size())};
    if (const auto name = request.argument("in")) {
        const auto found = std::ranges::find(config.interfaces, *name, &config::Interface::name);
        if (found == config.interfaces.end())
            throw InputError(fmt::format("--in: no interface is called {} (there are: {})", quote(*name),
                                         fmt::join(printable_names(config), ", ")));
        capture.in = static_cast<packet::InterfaceId>(found - config.interfaces.begin());
    }
    if (!capture.rule) return capture;
    const auto rule = std::ranges::find(*config.rules, *capture.rule, &config::Rule::name);
    if (rule == config.rules->end())
        throw InputError(fmt::format("--rule: no rule is called {}; `sluice status --json` lists them",
                                     quote(*capture.rule)));
    if (!decides(rule->action))
        throw InputError(
            fmt::format("--rule: {} decides no packet; name a rule that forwards, drops or rejects",
                        quote(*capture.rule)));
    return capture;
}

capture::Filter::Tagged tags_on(std::optional<packet::InterfaceId> in, const config::Config& config) {
    using Tagged = capture::Filter::Tagged;
    if (in) return config.interface(*in).vlan ? Tagged::all : Tagged::none;
    const auto is_vlan = [](const config::Interface& interface) { return interface.vlan.has_value(); };
    return std::ranges::any_of(config.interfaces, is_vlan) ? Tagged::some : Tagged::none;
}

}  // namespace

CaptureThread::CaptureThread(const Request& request, int client, runtime::Dataplane& dataplane,
                             const runtime::KernelThread* linux_side)
    : dataplane_(dataplane),
      linux_(linux_side),
      client_(::fcntl(client, F_DUPFD_CLOEXEC, 0)),
      filter_(request.argument("filter").value_or("")),
      capture_(std::make_shared<capture::Capture>(capture_for(request, *dataplane.snapshot()))),
      as_pcapng_(request.arguments.contains("pcapng")) {
    if (!client_) throw os::last_error("cannot keep a capture's connection");
    if (const auto count = request.argument("count"))
        std::from_chars(count->data(), count->data() + count->size(), wanted_);
    thread_ = std::jthread{[this](const std::stop_token& stop) { run(stop); }};
    pthread_setname_np(thread_.native_handle(), "capture");
}

void CaptureThread::run(const std::stop_token& stop) {
    try {
        if (compile_filter(stop)) stream(stop);
    } catch (const ClientGone&) {
        spdlog::debug("a capture's client has gone");
    } catch (const std::exception& error) {
        spdlog::warn("a capture has ended: {}", error.what());
    }
    try {
        dataplane_.set_capturing(capture_, false);
    } catch (const std::bad_alloc&) {
        spdlog::error("out of memory to end a capture; its records are discarded");
    }
    capture_.reset();
    ::shutdown(client_.get(), SHUT_RDWR);
    is_over_ = true;
}

// On this thread, since libpcap waits for DNS if the filter has a host's name.
bool CaptureThread::compile_filter(const std::stop_token& stop) try {
    follow_config();
    capture_->filter = capture::Filter{filter_, tags_on(capture_->in, *config_)};
    return true;
} catch (const InputError& error) {
    send(error.what(), stop, Reply::Outcome::invalid);
    return false;
}

void CaptureThread::stream(const std::stop_token& stop) {
    constexpr int tick_ms = 10;
    follow_config();
    std::string text;
    dataplane_.set_capturing(capture_, true);
    send(as_pcapng_ ? trace::pcapng_header(printable_names(*config_)) : "", stop);
    for (pollfd polled{client_.get(), POLLRDHUP}; taken_ < wanted_ && !stop.stop_requested();) {
        text = take_records();
        if (!text.empty()) send(text, stop);
        if (::poll(&polled, 1, text.empty() ? tick_ms : 0) > 0) break;
    }
    dataplane_.set_capturing(capture_, false);
    while (!(text = take_records()).empty()) send(text, stop);
    std::uint64_t lost = 0;
    for (const capture::RecordRing& ring : capture_->rings) lost += ring.lost();
    send("", stop);
    send(fmt::format("{} packets captured, {} left out because the reader was too slow", taken_, lost), stop);
}

void CaptureThread::follow_config() {
    const auto before = std::exchange(config_, dataplane_.snapshot()->config);
    if (before != config_) routes_.emplace(*config_);
}

std::string CaptureThread::take_records() {
    follow_config();
    constexpr std::size_t batch = 64;
    std::vector<capture::Record> records;
    for (capture::RecordRing& ring : capture_->rings) {
        capture::Record record;
        for (std::size_t count = 0; count < batch && ring.pop(record); ++count)
            records.push_back(std::move(record));
    }
    std::ranges::stable_sort(records, {}, [](const capture::Record& each) { return each.facts.time; });
    records.resize(std::min<std::uint64_t>(records.size(), wanted_ - taken_));
    taken_ += records.size();
    std::string text;
    for (const capture::Record& record : records) {
        const std::string verdict =
            stats::verdict_text(record, *config_, std::bind_front(&CaptureThread::route_to, this));
        text += as_pcapng_ ? trace::pcapng_packet(fmt::underlying(record.facts.in), record.facts.time,
                                                  record.frame, verdict)
                           : fmt::format("{}: {}\n", stats::packet_text(record), verdict);
    }
    return text;
}

std::optional<packet::Prefix> CaptureThread::route_to(const packet::IpAddress& dst) {
    std::optional<route::RouteOrigin> found;
    if (linux_ == nullptr) {
        found = routes_->find(dst, {});
    } else {
        linux_->read_routes(
            [&](const kernel::RouteMirror& routes) { found = routes_->find(dst, routes.learnt()); });
    }
    return found ? std::optional{found->prefix} : std::nullopt;
}

/// Waits for the client for as long as the router runs.
void CaptureThread::send(std::string text, const std::stop_token& stop, Reply::Outcome outcome) const {
    constexpr int timeout_ms = 100;
    const std::string bytes = encode(Reply{outcome, std::move(text)});
    for (std::string_view rest = bytes; !rest.empty();) {
        const ssize_t size = ::send(client_.get(), rest.data(), rest.size(), MSG_NOSIGNAL);
        if (size < 0 && errno != EAGAIN) throw ClientGone{};
        rest.remove_prefix(std::max<ssize_t>(size, 0));
        pollfd polled{client_.get(), POLLOUT};
        if (size < 0 && ::poll(&polled, 1, timeout_ms) == 0 && stop.stop_requested()) throw ClientGone{};
    }
}

}  // namespace sluice::control

#include "sluice/control/capture_thread.hpp"

#include <charconv>

#include <fmt/ranges.h>

#include "sluice/control/listings.hpp"
#include "sluice/stats/capture_text.hpp"
#include "sluice/trace/pcapng_blocks.hpp"

namespace sluice::control {
namespace {

std::uint64_t count_in(const Request& request) {
    std::uint64_t wanted = UINT64_MAX;
    if (const auto count = request.argument("count"))
        std::from_chars(count->data(), count->data() + count->size(), wanted);
    return wanted;
}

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
        if (found == config.interfaces.end() || found->is_removed)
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
      filter_(request.argument("filter").value_or("")),
      capture_(std::make_shared<capture::Capture>(capture_for(request, *dataplane.snapshot()))),
      as_pcapng_(request.arguments.contains("pcapng")),
      wanted_(count_in(request)),
      stream_("capture", client, std::bind_front(&CaptureThread::run, this)) {}

void CaptureThread::run(const Stream& stream) {
    follow_config();
    // On this thread, since libpcap waits for DNS if the filter has a host's name.
    capture_->filter = capture::Filter{filter_, tags_on(capture_->in, *config_)};
    try {
        send_records(stream);
    } catch (...) {
        dataplane_.set_capturing(std::exchange(capture_, nullptr), false);
        throw;
    }
    capture_.reset();
}

void CaptureThread::send_records(const Stream& stream) {
    using namespace std::chrono_literals;
    std::string text;
    dataplane_.set_capturing(capture_, true);
    stream.send(as_pcapng_ ? trace::pcapng_header(printable_names(*config_)) : "");
    while (taken_ < wanted_) {
        text = take_records();
        if (!text.empty()) stream.send(text);
        if (stream.should_end(text.empty() ? 10ms : 0ms)) break;
    }
    dataplane_.set_capturing(capture_, false);
    while (!(text = take_records()).empty()) stream.send(text);
    std::uint64_t lost = 0;
    for (const capture::RecordRing& ring : capture_->rings) lost += ring.lost();
    stream.send("");
    stream.send(
        fmt::format("{} packets captured, {} left out because the reader was too slow", taken_, lost));
}

void CaptureThread::follow_config() {
    const auto before = std::exchange(config_, dataplane_.snapshot()->config);
    if (before != config_) routes_.emplace(*config_);
}

std::string CaptureThread::take_records() {
    constexpr std::size_t batch = 64;
    std::vector<capture::Record> records;
    for (capture::RecordRing& ring : capture_->rings) {
        capture::Record record;
        for (std::size_t count = 0; count < batch && ring.pop(record); ++count)
            records.push_back(std::move(record));
    }
    const std::size_t interfaces_before = config_->interfaces.size();
    follow_config();
    // The workers learn of a new VLAN a moment before this thread can.
    const std::size_t interfaces = config_->interfaces.size();
    std::erase_if(records, [&](const capture::Record& each) {
        return fmt::underlying(each.facts.in) >= interfaces ||
               (each.facts.fate == packet::Fate::forward && fmt::underlying(each.facts.out) >= interfaces);
    });
    std::ranges::stable_sort(records, {}, [](const capture::Record& each) { return each.facts.time; });
    records.resize(std::min<std::uint64_t>(records.size(), wanted_ - taken_));
    taken_ += records.size();
    std::string text;
    if (as_pcapng_ && interfaces != interfaces_before) {
        const std::vector<std::string> names = printable_names(*config_);
        text = trace::pcapng_interfaces(std::span{names}.subspan(interfaces_before));
    }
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
    const std::optional<route::RouteOrigin> found = find_route(*routes_, linux_, dst);
    return found ? std::optional{found->prefix} : std::nullopt;
}

}  // namespace sluice::control

#include "sluice/runtime/log_writer.hpp"

#include <utility>

#include <fmt/format.h>
#include <poll.h>
#include <pthread.h>
#include <spdlog/spdlog.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "sluice/config/values.hpp"

namespace sluice::runtime {
namespace {

/// Whether the log's reader is falling behind. Packets' lines then wait, so that they never fill a pipe and
/// block the thread that logs a reload.
bool log_reader_lags() {
    constexpr int half_a_pipe = 32 << 10;
    struct stat status{};
    int unread = 0;
    if (fstat(STDERR_FILENO, &status) == 0 && S_ISFIFO(status.st_mode) &&
        ioctl(STDERR_FILENO, FIONREAD, &unread) == 0)
        return unread > half_a_pipe;
    pollfd output{.fd = STDERR_FILENO, .events = POLLOUT};
    return poll(&output, 1, 0) == 0;
}

}  // namespace

void LogWriter::set_interfaces(const config::Config& config) {
    std::vector<std::string> names = config.interface_names();
    const std::lock_guard lock{interfaces_mutex_};
    interfaces_.swap(names);
}

void LogWriter::start() {
    const std::lock_guard lock{mutex_};
    if (thread_.joinable()) return;
    thread_ = std::jthread{[this](const std::stop_token& stop) { run(stop); }};
    pthread_setname_np(thread_.native_handle(), "packet-log");
}

void LogWriter::stop() {
    const std::lock_guard lock{mutex_};
    thread_ = {};
}

void LogWriter::run(const std::stop_token& stop) {
    constexpr std::chrono::milliseconds tick{20};
    constexpr unsigned ticks_between_reports = 50;
    for (unsigned ticks = 1, last = 0; last == 0; ++ticks) {
        last = stop.stop_requested();
        if (last == 0) std::this_thread::sleep_for(tick);
        try {
            write_records(last != 0);
            if (last != 0 || (ticks % ticks_between_reports == 0 && !log_reader_lags())) report_omitted();
        } catch (const std::bad_alloc&) {
            spdlog::error("out of memory for a packet's log line");
        }
    }
}

void LogWriter::write_records(bool all) {
    for (datapath::LogRecord record; !log_.records.empty() && (all || !log_reader_lags());) {
        if (log_.records.pop({&record, 1}) == 1) spdlog::info("{}", line_of(record));
    }
}

void LogWriter::report_omitted() {
    const std::uint64_t omitted = omitted_();
    if (omitted != reported_)
        spdlog::info("log: left out {} lines", omitted - std::exchange(reported_, omitted));
}

std::string LogWriter::line_of(const datapath::LogRecord& record) const {
    const auto& [key, details, fate, action, rule] = record;
    const auto name_of = [&](packet::InterfaceId id) {
        const std::lock_guard lock{interfaces_mutex_};
        return printable(interfaces_[static_cast<std::size_t>(id)]);
    };
    const std::string outcome = !decides(action) ? std::string{info(action).name}
                                : is_drop(fate)  ? fmt::format("drop ({})", name(fate))
                                                 : std::string{name(fate)};
    std::string line = fmt::format("rule {}: {} in={}", quote(rule.data()), outcome, name_of(key.in));
    if (fmt::underlying(details.out) != config::Details::absent) line += " out=" + name_of(details.out);
    line += fmt::format(" proto={} src={} dst={}", config::protocol_name(key.protocol), to_string(key.src()),
                        to_string(key.dst()));
    if (has(config::Needs::ports, key)) line += fmt::format(" sport={} dport={}", key.sport(), key.dport());
    if (has(config::Needs::tcp, key)) line += " tcp_flags=" + config::tcp_flags_name(details.tcp_flags);
    if (fmt::underlying(details.icmp_type) != config::Details::absent)
        line += fmt::format(" icmp_type={} icmp_code={}", fmt::underlying(details.icmp_type) % 256,
                            fmt::underlying(details.icmp_code) % 256);
    if (key.has(packet::FlowKey::later_fragment)) line += " fragment";
    return line + fmt::format(" length={} ttl={} dscp={}", fmt::underlying(details.length),
                              fmt::underlying(details.ttl), fmt::underlying(details.dscp));
}

}  // namespace sluice::runtime

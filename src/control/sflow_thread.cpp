#include "sluice/control/sflow_thread.hpp"

#include <condition_variable>
#include <cstring>
#include <future>
#include <mutex>

#include <fcntl.h>
#include <netinet/in.h>
#include <pthread.h>
#include <sched.h>
#include <spdlog/spdlog.h>
#include <sys/stat.h>

#include "sluice/text/printable.hpp"

namespace sluice::control {
namespace {

using namespace std::chrono_literals;

/// A socket address of either family.
union SocketAddress {
    sockaddr any;
    sockaddr_in ipv4;
    sockaddr_in6 ipv6;
};

/// Connects a UDP socket, and returns it with the source address that Linux has chosen.
std::pair<os::FileDescriptor, packet::IpAddress> connect_udp(const config::Endpoint& to) {
    const packet::Family family = to.address.family;
    const bool is_ipv4 = family == packet::Family::ipv4;
    SocketAddress address{.ipv6 = {.sin6_family = AF_INET6, .sin6_port = htons(to.port)}};
    if (is_ipv4) address.ipv4 = {.sin_family = AF_INET, .sin_port = htons(to.port)};
    void* const bytes = is_ipv4 ? static_cast<void*>(&address.ipv4.sin_addr) : &address.ipv6.sin6_addr;
    std::memcpy(bytes, to.address.bytes.data(), address_bytes(family));
    socklen_t size = sizeof address;
    os::FileDescriptor socket = os::open_socket(is_ipv4 ? AF_INET : AF_INET6, SOCK_DGRAM);
    if (!socket || ::connect(socket.get(), &address.any, size) != 0 ||
        ::getsockname(socket.get(), &address.any, &size) != 0)
        throw os::last_error("cannot reach " + to_string(to));
    return {std::move(socket), packet::IpAddress::from_bytes(family, bytes)};
}

/// Runs connect_udp() on a thread of its own, which enters the namespace if the settings name one.
std::pair<os::FileDescriptor, packet::IpAddress> connect_to_collector(const config::Sflow& settings) {
    const auto connect = [&] {
        if (settings.netns) {
            const os::FileDescriptor file{::open(settings.netns->c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK)};
            if (!file || ::setns(file.get(), CLONE_NEWNET) != 0)
                throw os::last_error("cannot enter the network namespace " +
                                     printable(settings.netns->native()));
        }
        return connect_udp(settings.collector);
    };
    return std::async(std::launch::async, connect).get();
}

}  // namespace

SflowThread::SflowThread(const runtime::Dataplane& dataplane)
    : dataplane_(dataplane),
      encoder_(std::bind_front(&SflowThread::send, this)),
      thread_([this](const std::stop_token& stop) { run(stop); }) {
    pthread_setname_np(thread_.native_handle(), "sflow");
}

std::optional<counters::SflowCounts> SflowThread::counts() const {
    if (!dataplane_.snapshot()->config->sflow) return std::nullopt;
    return counters::SflowCounts{.samples = samples_, .lost = lost_, .errors = errors_};
}

void SflowThread::run(const std::stop_token& stop) {
    std::mutex mutex;
    std::unique_lock lock{mutex};
    std::condition_variable_any never;
    for (bool is_last = false; !is_last;) {
        is_last = stop.stop_requested();
        try {
            iterate(is_last);
        } catch (const std::exception& error) {
            warn(error.what());
        }
        never.wait_for(lock, stop, settings_ ? 10ms : 250ms, [] { return false; });
    }
}

void SflowThread::iterate(bool is_last) {
    auto snapshot = dataplane_.snapshot();
    if (snapshot->config->sflow != settings_) {
        send_samples();
        settings_ = snapshot->config->sflow;
        socket_ = os::FileDescriptor{};
        next_check_ = next_counters_ = next_warning_ = {};
    }
    queue_ = snapshot->sflow_samples;
    snapshot.reset();
    if (!settings_) return;
    const Clock::time_point now = Clock::now();
    if (now >= next_check_) {
        next_check_ = now + 1s;
        check_socket();
    }
    if (now >= next_counters_ || is_last) {
        next_counters_ = now + settings_->interval;
        encoder_.add(dataplane_.totals());
    }
    send_samples();
}

// It stops after a queueful, so that a flood of samples does not keep the thread from its other work.
void SflowThread::send_samples() {
    capture::Sample sample;
    for (unsigned taken = 0;
         queue_ && taken < capture::SampleQueue::slots && queue_->ring.pop({&sample, 1}) == 1; ++taken) {
        const std::uint64_t lost = queue_->lost.exchange(0);
        lost_ += lost;
        ++samples_;
        encoder_.add(sample, lost);
    }
    encoder_.flush();
}

void SflowThread::check_socket() {
    struct stat netns{};
    if (settings_->netns) ::stat(settings_->netns->c_str(), &netns);
    if (std::exchange(netns_inode_, netns.st_ino) == netns.st_ino && socket_) return;
    socket_ = os::FileDescriptor{};
    auto [socket, source] = connect_to_collector(*settings_);
    socket_ = std::move(socket);
    encoder_.set_agent(settings_->agent.value_or(source));
}

void SflowThread::send(packet::Bytes datagram) {
    if (!socket_) return void(++errors_);
    const auto attempt = [&] { return ::send(socket_.get(), datagram.data(), datagram.size(), 0) >= 0; };
    if (attempt()) return;
    const std::system_error error = os::last_error("cannot send to " + to_string(settings_->collector));
    ++errors_;
    warn(error.what());
    // That error is the ICMP answer to an earlier datagram, and this one has not been sent yet.
    if (error.code() == std::errc::connection_refused) {
        attempt();
    } else if (error.code() != std::errc::resource_unavailable_try_again) {
        socket_ = os::FileDescriptor{};  // Its source address may have gone.
    }
}

void SflowThread::warn(const std::string& problem) {
    if (Clock::now() < next_warning_) return;
    next_warning_ = Clock::now() + 10min;
    spdlog::warn("sflow: {}; see that the collector runs, and check sflow.collector and sflow.netns",
                 problem);
}

}  // namespace sluice::control

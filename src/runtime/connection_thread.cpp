#include "sluice/runtime/connection_thread.hpp"

#include <poll.h>
#include <pthread.h>
#include <spdlog/spdlog.h>

namespace sluice::runtime {

using namespace std::chrono_literals;

ConnectionThread::ConnectionThread(const kernel::Netns& netns, const Dataplane& dataplane)
    : netns_(netns), dataplane_(dataplane) {
    iterate();
    if (counts_.connections_adopted != 0)
        spdlog::info("kernel: adopted {} connections from Linux's table", counts_.connections_adopted);
    thread_ = std::jthread{[this](const std::stop_token& stop) { run(stop); }};
    pthread_setname_np(thread_.native_handle(), "connections");
}

void ConnectionThread::run(const std::stop_token& stop) {
    while (!stop.stop_requested()) {
        const std::chrono::milliseconds pause = iterate();
        pollfd polled{mirror_ ? mirror_->descriptor() : -1, POLLIN};
        if (pause != 0ms) ::poll(&polled, 1, static_cast<int>(pause.count()));
    }
}

std::unique_lock<std::mutex> ConnectionThread::lock_mirror() {
    const std::lock_guard turn{turnstile_};
    return std::unique_lock{mirror_mutex_};
}

std::size_t ConnectionThread::end(conntrack::Table& table, std::span<const conntrack::Handle> handles,
                                  conntrack::Time now) {
    const auto lock = lock_mirror();
    if (mirror_ && mirror_->table().get() == &table)
        for (const conntrack::Handle handle : handles) mirror_->remove(handle);
    return table.end(handles, now);
}

std::chrono::milliseconds ConnectionThread::iterate() {
    const auto mirror_lock = lock_mirror();
    std::chrono::milliseconds pause = 100ms;
    try {
        follow_config();
        if (mirror_) pause = mirror_->step();
    } catch (const std::exception& error) {
        report(error);
    }
    const std::lock_guard lock{mutex_};
    if (!mirror_) counts_.connections = counts_.connections_missing = 0;
    shown_counts_ = counts_;
    return pause;
}

void ConnectionThread::follow_config() {
    const auto snapshot = dataplane_.snapshot();
    const std::optional<config::Kernel>& kernel = snapshot->config->kernel;
    const auto table = kernel && kernel->connections ? snapshot->connections : nullptr;
    if (mirror_ && (mirror_->table() != table || netns_moves_ != netns_.moves())) mirror_.reset();
    if (!mirror_ && table && std::chrono::steady_clock::now() >= retry_at_) {
        netns_moves_ = netns_.moves();
        counts_.connections = 0;
        const auto thread = static_cast<conntrack::ThreadId>(snapshot->workers.size() + 1);
        const auto clock = [] { return datapath::ArrivalClock{}.time_at(eal::cycles_now()); };
        netns_.run([&] { mirror_.emplace(table, thread, clock, counts_); });
    }
    if (mirror_) mirror_->set_config(snapshot->config);
}

void ConnectionThread::report(const std::exception& error) {
    mirror_.reset();
    ++counts_.connection_errors;
    retry_at_ = std::chrono::steady_clock::now() + 5s;
    if (last_error_ == error.what()) return;
    last_error_ = error.what();
    spdlog::warn(
        "connections will not survive a restart ({}); load the module nf_conntrack_netlink, or set "
        "kernel.connections to false",
        last_error_);
}

void ConnectionThread::finish() {
    thread_ = {};
    try {
        if (mirror_) mirror_->write_all();
    } catch (const std::exception& error) {
        report(error);
    }
    const std::lock_guard lock{mutex_};
    shown_counts_ = counts_;
}

void ConnectionThread::add_counts(counters::KernelCounts& counts) const {
    const std::lock_guard lock{mutex_};
    counters::add_counts(counts, shown_counts_);
}

}  // namespace sluice::runtime

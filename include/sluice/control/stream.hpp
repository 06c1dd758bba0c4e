#pragma once

#include <atomic>
#include <functional>
#include <thread>

#include "sluice/control/request.hpp"
#include "sluice/os/file_descriptor.hpp"

namespace sluice::control {

/// A thread that gives one client of the control socket a run of replies, at that client's pace.
class Stream {
public:
    /// What send() throws when the client has gone, or the router is stopping.
    struct ClientGone : std::exception {};

    /// Runs `serve`, and then hangs up. If `serve` throws InputError, the client gets that. `client` is
    /// duplicated.
    Stream(const char* thread_name, int client, std::function<void(const Stream&)> serve);
    Stream(const Stream&) = delete;
    Stream& operator=(const Stream&) = delete;
    ~Stream() { is_stopping_ = true; }

    /// Waits for the client for as long as the router runs.
    void send(std::string text, Reply::Outcome outcome = Reply::Outcome::ok) const;
    /// Whether the client has shut its end within that time, or the router is stopping.
    [[nodiscard]] bool should_end(std::chrono::milliseconds timeout = {}) const;
    [[nodiscard]] bool is_over() const { return is_over_; }

private:
    void run(const std::function<void(const Stream&)>& serve) const;

    os::FileDescriptor client_;
    std::atomic<bool> is_stopping_ = false;
    std::atomic<bool> is_over_ = false;
    std::jthread thread_;
};

}  // namespace sluice::control

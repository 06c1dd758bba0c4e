#include "sluice/control/stream.hpp"

#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <spdlog/spdlog.h>
#include <sys/socket.h>

#include "sluice/text/input_error.hpp"

namespace sluice::control {

Stream::Stream(const char* thread_name, int client, std::function<void(const Stream&)> serve)
    : client_(::fcntl(client, F_DUPFD_CLOEXEC, 0)) {
    if (!client_) throw os::last_error("cannot keep a client's connection");
    thread_ = std::jthread{[this, serve = std::move(serve)]() mutable {
        try {
            run(std::exchange(serve, nullptr));
        } catch (const ClientGone&) {
            spdlog::debug("a client has gone before the end of its answer");
        } catch (const std::exception& error) {
            spdlog::warn("an answer was cut short: {}", error.what());
        }
        ::shutdown(client_.get(), SHUT_RDWR);
        is_over_ = true;
    }};
    pthread_setname_np(thread_.native_handle(), thread_name);
}

void Stream::run(const std::function<void(const Stream&)>& serve) const try {
    serve(*this);
} catch (const InputError& error) {
    send(error.what(), Reply::Outcome::invalid);
}

void Stream::send(std::string text, Reply::Outcome outcome) const {
    constexpr int timeout_ms = 100;
    if (outcome == Reply::Outcome::partial && is_stopping_) throw ClientGone{};
    const std::string bytes = encode(Reply{outcome, std::move(text)});
    for (std::string_view rest = bytes; !rest.empty();) {
        const ssize_t size = ::send(client_.get(), rest.data(), rest.size(), MSG_NOSIGNAL);
        if (size < 0 && errno != EAGAIN) throw ClientGone{};
        rest.remove_prefix(std::max<ssize_t>(size, 0));
        pollfd polled{client_.get(), POLLOUT};
        if (size < 0 && ::poll(&polled, 1, timeout_ms) == 0 && is_stopping_) throw ClientGone{};
    }
}

bool Stream::should_end(std::chrono::milliseconds timeout) const {
    pollfd polled{client_.get(), POLLRDHUP};
    return is_stopping_ || ::poll(&polled, 1, static_cast<int>(timeout.count())) > 0;
}

}  // namespace sluice::control

#include "sluice/os/poller.hpp"

#include <array>

#include <poll.h>
#include <sys/epoll.h>

namespace sluice::os {

Poller::Poller() : epoll_(::epoll_create1(EPOLL_CLOEXEC)) {
    if (!epoll_) throw last_error("cannot make an epoll descriptor");
    watch(event_.descriptor());
}

void Poller::watch(int descriptor) {
    epoll_event interest{.events = EPOLLIN | EPOLLET};
    if (::epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, descriptor, &interest) != 0)
        throw last_error("cannot watch a port's descriptor");
}

// epoll_wait() counts whole milliseconds.
void Poller::sleep(std::chrono::nanoseconds at_most) const {
    const auto whole = std::chrono::floor<std::chrono::milliseconds>(at_most);
    const timespec fraction{.tv_nsec = (at_most - whole).count()};
    pollfd polled{epoll_.get(), POLLIN};
    if (whole.count() == 0 && ::ppoll(&polled, 1, &fraction, nullptr) == 0) return;
    std::array<epoll_event, 16> events;
    ::epoll_wait(epoll_.get(), events.data(), events.size(), static_cast<int>(whole.count()));
}

}  // namespace sluice::os

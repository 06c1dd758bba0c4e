#pragma once

#include <sys/eventfd.h>

#include "sluice/os/file_descriptor.hpp"

namespace sluice::os {

/// Wakes a thread that polls its descriptor.
class Event {
public:
    Event() {
        if (!file_) throw last_error("cannot make an event descriptor");
    }

    void set() const { ::eventfd_write(file_.get(), 1); }
    void clear() const {
        eventfd_t count = 0;
        ::eventfd_read(file_.get(), &count);
    }
    [[nodiscard]] int descriptor() const { return file_.get(); }

private:
    FileDescriptor file_{::eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)};
};

}  // namespace sluice::os

#pragma once

#include <optional>
#include <string>

#include "sluice/control/request.hpp"
#include "sluice/os/file_descriptor.hpp"

namespace sluice::control {

/// One request to a running router.
class Client {
public:
    /// Sends `request` to `socket`, or else to a default path.
    Client(const std::optional<std::string>& socket, const Request& request);

    /// Waits for the next reply's text. Throws InputError if the router finds an error in its config or in
    /// the request, and std::runtime_error for any other failure.
    std::string next_reply();
    /// Whether the last reply was partial.
    [[nodiscard]] bool has_more() const { return has_more_; }
    [[nodiscard]] int descriptor() const { return router_.get(); }

private:
    os::FileDescriptor router_;
    std::string unread_;
    bool has_more_ = false;
};

inline std::string ask(const std::optional<std::string>& socket, const Request& request) {
    return Client{socket, request}.next_reply();
}

}  // namespace sluice::control

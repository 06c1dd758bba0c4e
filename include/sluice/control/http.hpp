#pragma once

#include <functional>
#include <string>
#include <string_view>

#include "sluice/config/config.hpp"
#include "sluice/os/file_descriptor.hpp"

/// As much HTTP as a scrape needs. prometheus-cpp's own server gives each client one of a few threads, so a
/// few stalled clients would block every scrape.
namespace sluice::control {

/// Returns a non-blocking listening socket, or throws an error that names the fix.
os::FileDescriptor listen_at(const config::Endpoint& endpoint);

/// Whether the header has ended, or has grown too long.
bool is_whole_http_request(std::string_view bytes);

/// The whole response to any bytes. Only GET and HEAD of /metrics call `metrics`.
std::string http_response(std::string_view request, const std::function<std::string()>& metrics);

}  // namespace sluice::control

#pragma once

#include <chrono>
#include <span>
#include <string>
#include <string_view>

#include "sluice/packet/bytes.hpp"

/// The blocks of a pcapng file of Ethernet frames, as bytes.
namespace sluice::trace {

std::string pcapng_header(std::span<const std::string> interface_names);
/// Describes more interfaces, whose numbers follow those of the earlier ones.
std::string pcapng_interfaces(std::span<const std::string> names);

std::string pcapng_packet(std::uint32_t interface, std::chrono::system_clock::time_point time,
                          packet::Bytes frame, std::string_view comment);

}  // namespace sluice::trace

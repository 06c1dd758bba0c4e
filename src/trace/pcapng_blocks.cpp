#include "sluice/trace/pcapng_blocks.hpp"

namespace sluice::trace {
namespace {

/// In this machine's byte order, as the section header says.
template <class... Numbers>
std::string raw_bytes(Numbers... numbers) {
    return (std::string{reinterpret_cast<const char*>(&numbers), sizeof numbers} + ...);
}

std::string padded_to_word(std::string_view bytes) {
    return std::string{bytes}.append(-bytes.size() % 4, '\0');
}

std::string pcapng_option(std::uint16_t code, std::string_view value) {
    return raw_bytes(code, static_cast<std::uint16_t>(value.size())) + padded_to_word(value);
}

/// `body` ends in its options.
std::string pcapng_block(std::uint32_t type, const std::string& body) {
    const std::uint32_t length = body.size() + 16, end_of_options = 0;
    return raw_bytes(type, length) + body + raw_bytes(end_of_options, length);
}

}  // namespace

std::string pcapng_header(std::span<const std::string> interface_names) {
    constexpr std::uint32_t section = 0x0a0d0d0a, byte_order = 0x1a2b3c4d;
    constexpr std::uint16_t major = 1, minor = 0, application = 4;
    return pcapng_block(section, raw_bytes(byte_order, major, minor, std::int64_t{-1}) +
                                     pcapng_option(application, "Sluice " SLUICE_VERSION)) +
           pcapng_interfaces(interface_names);
}

std::string pcapng_interfaces(std::span<const std::string> names) {
    constexpr std::uint32_t description = 1, snap_length = 0;
    constexpr std::uint16_t zero = 0, ethernet = 1, name = 2, resolution = 9;
    std::string bytes;
    for (const std::string& each : names) {
        bytes += pcapng_block(description, raw_bytes(ethernet, zero, snap_length) +
                                               pcapng_option(name, each) + pcapng_option(resolution, "\x09"));
    }
    return bytes;
}

std::string pcapng_packet(std::uint32_t interface, std::chrono::system_clock::time_point time,
                          packet::Bytes frame, std::string_view comment) {
    constexpr std::uint32_t enhanced_packet = 6;
    constexpr std::uint16_t comment_code = 1;
    const std::uint64_t nanoseconds = std::chrono::nanoseconds{time.time_since_epoch()}.count();
    const std::uint32_t high = nanoseconds >> 32, low = nanoseconds, size = frame.size();
    return pcapng_block(enhanced_packet,
                        raw_bytes(interface, high, low, size, size) +
                            padded_to_word({reinterpret_cast<const char*>(frame.data()), size}) +
                            pcapng_option(comment_code, comment.substr(0, UINT16_MAX)));
}

}  // namespace sluice::trace

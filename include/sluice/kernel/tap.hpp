#pragma once

#include <string>

#include "sluice/os/file_descriptor.hpp"
#include "sluice/packet/bytes.hpp"

namespace sluice::kernel {

/// The router's end of a tap. The tap outlives it, with its addresses and routes, and only loses its carrier.
/// Any thread may read and write.
class Tap {
public:
    /// These two need a thread that is in the namespace. They make the tap if there is none.
    explicit Tap(std::string name);
    void reopen();

    void set_carrier(bool on) const;
    /// False if Linux refuses the frame, as it does while the tap is down.
    [[nodiscard]] bool write(packet::Bytes ethernet_header, packet::Bytes payload) const;
    /// A frame at the front of `buffer`. Empty if none waits.
    [[nodiscard]] std::span<std::uint8_t> read(std::span<std::uint8_t> buffer) const;

    /// It stays the same.
    [[nodiscard]] int descriptor() const { return file_.get(); }

private:
    std::string name_;
    os::FileDescriptor file_;
};

/// Sets the sysctls of the calling thread's namespace, and of one of its taps. Returns false if any is
/// refused.
bool tune_tap(const std::string& name);

}  // namespace sluice::kernel

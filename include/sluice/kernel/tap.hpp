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
    virtual ~Tap() = default;

    void set_carrier(bool on) const;
    /// False if Linux refuses the frame, as it does while the tap is down.
    [[nodiscard]] virtual bool write(packet::Bytes ethernet_header, packet::Bytes payload) const;
    /// A frame at the front of `buffer`. Empty if none waits.
    [[nodiscard]] virtual std::span<std::uint8_t> read(std::span<std::uint8_t> buffer) const;

    /// It stays the same.
    [[nodiscard]] int descriptor() const { return file_.get(); }

protected:
    /// Makes a tap that Linux names, that has no IPv6, and that ends with this object or with the process.
    Tap();
    [[nodiscard]] const std::string& name() const { return name_; }
    static iovec part_of(packet::Bytes bytes) {
        return {const_cast<std::uint8_t*>(bytes.data()), bytes.size()};
    }

private:
    std::string name_;
    os::FileDescriptor file_;
};

/// Sets the sysctls of the calling thread's namespace, and of one of its taps. Returns false if any is
/// refused.
bool tune_tap(const std::string& name);

}  // namespace sluice::kernel

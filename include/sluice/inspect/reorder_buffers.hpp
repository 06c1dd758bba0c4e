#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "sluice/inspect/payload.hpp"
#include "sluice/inspect/scanner.hpp"

namespace sluice::inspect {

/// A pool of windows, each of which keeps the out-of-order bytes of one TCP stream until the hole before
/// them is filled. Positions count from the stream's start. Only the constructor allocates.
class ReorderBuffers {
public:
    enum class Id : std::uint32_t { none = UINT32_MAX };

    static constexpr std::uint32_t max_window_bytes = 64 << 10;
    static constexpr std::size_t max_pool_bytes = 32 << 20;

    ReorderBuffers(std::uint32_t depth, std::uint32_t flows);

    /// How far past the hole's start a window reaches.
    [[nodiscard]] std::uint32_t window_bytes() const { return window_bytes_; }

    /// An empty window, or none if all are in use.
    Id acquire();
    void release(Id id) { free_.push_back(id); }

    /// Stores `payload` at `position`. Where it overlaps stored bytes, the stored bytes win.
    void put(Id id, std::uint32_t position, const Payload& payload);

    /// Scans and discards the stored bytes from `position` up to the next hole. Returns the hole's position.
    std::uint32_t drain(Id id, std::uint32_t position, const Scanner::Stream& stream, ScanResult& result);

private:
    /// What a window knows of each byte. A byte is `lost` if a capture's snap length cut it off.
    enum Mark : std::uint8_t { hole, kept, lost };

    std::uint8_t* bytes_of(Id id) { return &memory_[static_cast<std::size_t>(id) * 2 * window_bytes_]; }
    std::uint8_t* marks_of(Id id) { return bytes_of(id) + window_bytes_; }

    std::uint32_t window_bytes_;  ///< A power of two: a window is a ring.
    std::unique_ptr<std::uint8_t[]> memory_;
    std::vector<Id> free_;
};

}  // namespace sluice::inspect

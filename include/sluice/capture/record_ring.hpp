#pragma once

#include <atomic>
#include <optional>
#include <string>

#include "sluice/eal/mbuf.hpp"
#include "sluice/os/zeroed_array.hpp"

namespace sluice::capture {

enum class Lookup : std::uint8_t { hit, miss, none };

/// What became of a packet.
struct Facts {
    std::chrono::system_clock::time_point time;
    packet::InterfaceId in{};
    Lookup lookup{};
    packet::Fate fate{};
    std::uint16_t segment_size = 0;  ///< Of a GSO packet.

    // If it was forwarded.
    packet::InterfaceId out{};
    bool is_routed = false;  ///< Not sent by a rule's `via`.
    std::optional<packet::IpAddress> gateway;
    std::optional<packet::FlowKey> translation;
};

struct Record {
    Facts facts;
    std::string rule;
    std::vector<std::uint8_t> frame;  ///< As it arrived.
};

/// A queue of records from one worker to one reader. The worker never waits.
class RecordRing {
public:
    /// Counts the record as lost if there is no room.
    void push(const Facts& facts, std::string_view rule, const rte_mbuf* frame);
    bool pop(Record& record);
    [[nodiscard]] std::uint64_t lost() const { return lost_; }

private:
    static constexpr std::size_t capacity = 4 << 20, longest_record = 128 << 10;
    struct Header {
        Facts facts;
        std::uint32_t rule_size = 0, frame_size = 0;

        [[nodiscard]] std::size_t record_size() const { return sizeof(Header) + rule_size + frame_size; }
    };

    /// Records never wrap around: one that starts near the end runs into the `longest_record` spare bytes.
    os::ZeroedArray<std::uint8_t> bytes_{capacity + longest_record};
    alignas(64) std::atomic<std::uint64_t> written_ = 0;
    std::atomic<std::uint64_t> lost_ = 0;
    alignas(64) std::atomic<std::uint64_t> read_ = 0;
};

}  // namespace sluice::capture

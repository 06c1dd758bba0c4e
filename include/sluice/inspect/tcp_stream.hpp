#pragma once

#include <cstdint>

#include "sluice/inspect/reorder_buffers.hpp"
#include "sluice/packet/parse.hpp"

namespace sluice::inspect {

struct TcpSegment {
    std::uint32_t sequence = 0;  ///< Of the first byte of payload, so one more than a SYN's own.
    std::uint8_t flags = 0;
    Payload payload;

    [[nodiscard]] bool has(packet::TcpFlag flag) const { return (flags & flag) != 0; }
};

/// One direction of a TCP connection, whose first `depth` bytes go to Hyperscan once each and in order.
class TcpStream {
public:
    TcpStream() = default;
    /// Starts at `first`: a SYN, or the first payload seen of a connection that was already open.
    TcpStream(const TcpSegment& first, std::uint32_t depth, Scanner::Stream stream)
        : stream_(stream), start_(first.sequence), depth_(depth), saw_syn_(first.has(packet::tcp_syn)) {}

    /// Whether the segment is the SYN of another connection, rather than a retransmission of this one's.
    [[nodiscard]] bool is_replaced_by(const TcpSegment& segment) const;

    /// Returns false if the segment is out of order and there is no room to buffer it.
    [[nodiscard]] bool accept(const TcpSegment& segment, ReorderBuffers& buffers, ScanResult& result);

    /// For a connection that was picked up in mid-stream, returns the segment's bytes that lie shortly before
    /// the point of pickup.
    [[nodiscard]] Payload before_start(const TcpSegment& segment) const;

    /// Whether the sender has closed it and nothing waits to be scanned.
    [[nodiscard]] bool is_over() const { return closing_ && window_ == ReorderBuffers::Id::none; }

    /// Must be called before the stream is dropped.
    void release(ReorderBuffers& buffers);

private:
    /// Where a segment starts in the stream. Sequence numbers wrap, so the result may be negative.
    [[nodiscard]] std::int64_t position_of(const TcpSegment& segment) const {
        return static_cast<std::int32_t>(segment.sequence - start_);
    }

    void scan_next(const Payload& payload, ScanResult& result);
    bool reorder(std::uint32_t position, Payload payload, ReorderBuffers& buffers, ScanResult& result);

    Scanner::Stream stream_;
    std::uint32_t start_ = 0;  ///< The sequence number of position 0.
    std::uint32_t depth_ = 0;
    std::uint32_t next_ = 0;  ///< The first position that is not scanned yet.
    std::uint32_t kept_end_ = 0;
    std::uint32_t fin_ = UINT32_MAX;  ///< The position of the FIN.
    ReorderBuffers::Id window_ = ReorderBuffers::Id::none;
    bool saw_syn_ = false;
    bool closing_ = false;   ///< A FIN or RST has come.
    bool finished_ = false;  ///< The scan has reached the FIN.
};

}  // namespace sluice::inspect

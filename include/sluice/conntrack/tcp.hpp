#pragma once

#include <optional>

#include "sluice/conntrack/connection.hpp"

/// TCP's states and windows as seen from the middle, after van Rooij's "Real Stateful TCP Packet Filtering in
/// IP Filter", with the choices and timeouts of Linux.
namespace sluice::conntrack {

/// Whether a segment may open a connection: a SYN, or a plain ACK in mid-stream.
bool may_open_tcp(const Datagram& datagram);

Effect track_tcp(Connection& connection, Direction direction, const Datagram& datagram, Time now);

/// The sequence number after the data of a segment, or of its first fragment. Nothing if it is malformed.
std::optional<std::uint32_t> segment_end(const Datagram& datagram);

/// Tracks a later fragment, which ends so many bytes after its first fragment's segment_end(). It changes
/// nothing unless the first fragment was within the window.
void extend_segment(TcpSide& sender, std::uint32_t first_end, std::uint32_t bytes);

/// Resets a side to the state in which it has sent nothing.
void reset_side(TcpSide& side);

}  // namespace sluice::conntrack

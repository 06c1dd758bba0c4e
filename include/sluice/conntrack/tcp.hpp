#pragma once

#include "sluice/conntrack/connection.hpp"

/// TCP's states and windows as seen from the middle, after van Rooij's "Real Stateful TCP Packet Filtering in
/// IP Filter", with the choices and timeouts of Linux.
namespace sluice::conntrack {

/// Whether a segment may open a connection: a SYN, or a plain ACK in mid-stream.
bool may_open_tcp(const Datagram& datagram);

Effect track_tcp(Connection& connection, Direction direction, const Datagram& datagram, Time now);

/// Resets a side to the state in which it has sent nothing.
void reset_side(TcpSide& side);

}  // namespace sluice::conntrack

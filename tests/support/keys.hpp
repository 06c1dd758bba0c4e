#pragma once

#include "sluice/packet/flow_key.hpp"

namespace sluice::test {

inline packet::FlowKey flow(const char* src, const char* dst,
                            packet::Protocol protocol = packet::Protocol::udp, std::uint16_t sport = 1000,
                            std::uint16_t dport = 2000) {
    return packet::FlowKey::of(packet::IpAddress::parse(src).value(), packet::IpAddress::parse(dst).value(),
                               protocol, sport, dport);
}

}  // namespace sluice::test

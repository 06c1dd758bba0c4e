#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "sluice/packet/flow_key.hpp"
#include "sluice/trace/random.hpp"

namespace sluice::trace {

struct SyntheticRule {
    struct Network {
        std::uint32_t address = 0;  ///< In host order.
        std::uint8_t length = 0;
        auto operator<=>(const Network&) const = default;
    };
    struct Ports {
        std::uint16_t low = 0;
        std::uint16_t high = 0xffff;
        auto operator<=>(const Ports&) const = default;
    };

    Network src;
    Network dst;
    Ports sport;
    Ports dport;
    std::optional<packet::Protocol> protocol;

    bool operator==(const SyntheticRule&) const = default;
};

/// The rule as a line of a ClassBench file, without the newline.
std::string to_classbench(const SyntheticRule& rule);

/// Distinct IPv4 rules in the shape of an access list: nested prefixes of a few sites, mostly long, with
/// well-known services and some port ranges, the narrow rules first.
class SyntheticRules {
public:
    /// `count` is at least 1.
    SyntheticRules(std::size_t count, Random& random);

    [[nodiscard]] const std::vector<SyntheticRule>& all() const { return rules_; }

    /// A TCP or UDP flow between routable addresses. If it is IPv4, at least one rule matches it.
    /// Any 64,512 flows in a row are distinct.
    packet::FlowKey draw_flow(packet::Protocol protocol, packet::Family family, Random& random);

private:
    std::vector<SyntheticRule> rules_;
    std::vector<SyntheticRule> for_tcp_;
    std::vector<SyntheticRule> for_udp_;
    std::uint32_t port_cursor_ = 0;
};

}  // namespace sluice::trace

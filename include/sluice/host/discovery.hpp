#pragma once

#include <variant>

#include "sluice/host/wire.hpp"

/// The messages of ARP (RFC 826) and IPv6 neighbour discovery (RFC 4861), in one form for both.
namespace sluice::host {

/// "Who has `target`?"
struct Solicitation {
    packet::IpAddress target;
    packet::IpAddress sender;  ///< Unspecified if it asks whether `target` is free to take.
    std::optional<packet::MacAddress> sender_mac;

    bool operator==(const Solicitation&) const = default;
};

/// "`address` is at `mac`."
struct Advertisement {
    packet::IpAddress address;
    std::optional<packet::MacAddress> mac;
    bool solicited = false;  ///< It answers a question of ours, so the link works both ways.
    bool overrides = true;   ///< It may replace a MAC that is known.

    bool operator==(const Advertisement&) const = default;
};

enum class Unusable : std::uint8_t {
    invalid,
    irrelevant,  ///< Router discovery, a redirect, or another operation of ARP's.
};

using Discovery = std::variant<Unusable, Solicitation, Advertisement>;

Discovery read_discovery(const Arrival& arrival);

/// Asks for `target`: the one station `to`, or else all that might have it.
Buffer solicitation_frame(const packet::MacAddress& own_mac, const packet::IpAddress& own_address,
                          const packet::IpAddress& target, std::optional<packet::MacAddress> to);
/// Tells the station at `to` that the target of its question is here.
Buffer answer_frame(const packet::MacAddress& own_mac, const Solicitation& question,
                    const packet::MacAddress& to);
/// Tells the whole link, unasked.
Buffer announcement_frame(const packet::MacAddress& own_mac, const packet::IpAddress& own_address);

}  // namespace sluice::host

#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "sluice/classify/tables.hpp"
#include "sluice/trace/frame.hpp"

namespace sluice::replay {

/// The flow of a captured frame, if it is IP.
std::optional<packet::FlowKey> flow_of(const trace::Frame& frame);

/// Where the packets of a capture enter the router.
class Entries {
public:
    /// `given` is the value of `--in`: an interface, `auto`, or `CAPTURED=INTERFACE,...`. Without it they
    /// enter at the first interface. `config` must outlive this. Throws InputError.
    Entries(const config::Config& config, const std::optional<std::string>& given);

    /// The ingress interface of the frames for which choose() returns nothing.
    [[nodiscard]] packet::InterfaceId usual() const { return usual_; }
    /// Throws InputError for a frame from an interface that the mapping leaves out.
    std::optional<packet::InterfaceId> choose(const trace::Frame& frame, const classify::Tables& tables);

    /// What the user should be told, once the capture has ended.
    [[nodiscard]] std::vector<std::string> notices() const;

private:
    struct Mapping {
        std::optional<packet::InterfaceId> entry;  ///< Unset for `auto`.
        bool is_used = false;
    };

    std::optional<packet::InterfaceId> route_back(const trace::Frame& frame, const classify::Tables& tables);
    /// `port`, or the VLAN on it whose tag the frame has.
    [[nodiscard]] packet::InterfaceId by_tag(const trace::Frame& frame, packet::InterfaceId port) const;

    const config::Config& config_;
    packet::InterfaceId usual_{};
    bool is_auto_ = false;
    std::map<std::string, Mapping, std::less<>> mappings_;
    std::map<std::uint32_t, std::string> captured_on_;  ///< The first few interfaces that frames came from.
    std::uint64_t without_route_ = 0;
};

}  // namespace sluice::replay

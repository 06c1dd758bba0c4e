#pragma once

#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "sluice/classify/verdict.hpp"
#include "sluice/config/config.hpp"
#include "sluice/packet/parse.hpp"

namespace sluice::classify {

/// A DPDK heap, by the socket number that rte_malloc knows it under.
enum class Heap : int { any = -1 };

struct NextHop {
    packet::InterfaceId interface{};
    /// Unset where the packet's own destination is on the link.
    std::optional<packet::IpAddress> gateway;

    auto operator<=>(const NextHop&) const = default;
};

/// One immutable snapshot of rules, routes and patterns. Any thread may classify; that never allocates.
class Tables {
public:
    /// Compiles `config`, sharing with `previous` every part that is unchanged. Needs the EAL. Throws
    /// config::InputError for what the user must mend, std::runtime_error when memory runs out.
    static std::shared_ptr<const Tables> build(const config::Config& config, Heap heap,
                                               const Tables* previous = nullptr);

    /// The same tables, whose equal-cost paths avoid the interfaces listed. A flow with no other path gets
    /// Fate::link_down. Cheap; next_hops() stays the same.
    [[nodiscard]] std::shared_ptr<const Tables> with_links_down(std::vector<packet::InterfaceId> down) const;

    /// Sets verdicts[i] for at most cache::max_burst packets, from their keys alone.
    void classify(std::span<const packet::Summary> packets, Verdict* verdicts) const;

    [[nodiscard]] const std::vector<NextHop>& next_hops() const;
};

}  // namespace sluice::classify

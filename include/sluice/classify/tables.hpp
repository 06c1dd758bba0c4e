#pragma once

#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "sluice/classify/verdict.hpp"
#include "sluice/config/config.hpp"
#include "sluice/eal/heap.hpp"
#include "sluice/os/memory.hpp"
#include "sluice/packet/parse.hpp"
#include "sluice/route/fib.hpp"
#include "sluice/route/next_hop_groups.hpp"

namespace sluice::classify {

class ChainWalk;
class Nat;
class RuleEffects;
struct Outcome;
struct RuleSet;

/// One snapshot of rules, routes and patterns, immutable but for a route::LiveFib behind it. Any thread may
/// classify; that never allocates. Destroying the last snapshot that shares a part frees it, which is no work
/// for a worker.
class Tables {
public:
    /// Compiles `config`, sharing with `previous` every part that is unchanged: names, actions, markings and
    /// rules' next hops never need a new index. Needs the EAL, and one
    /// thread builds at a time. Throws config::InputError for what the user must mend, and OutOfMemory.
    static std::shared_ptr<const Tables> build(const config::Config& config, eal::Heap heap,
                                               const Tables* previous = nullptr);

    /// The same tables, whose routes and rules avoid these links and gateways. A flow whose paths and backups
    /// all have their links down gets Fate::link_down. It is cheap, and next_hops() stays the same. build()
    /// always starts without outages.
    [[nodiscard]] std::shared_ptr<const Tables> with_outages(const route::Outages& outages) const;
    /// The same tables, given each interface's MACs: the IPv6 link-local address that follows from each is
    /// the router's own there. Cheap. build() knows only the MACs in the config.
    [[nodiscard]] std::shared_ptr<const Tables> with_macs(
        std::vector<std::vector<packet::MacAddress>> macs) const;

    /// The same rules with other routes, and every link up. Next hops that stay keep their numbers.
    [[nodiscard]] std::shared_ptr<const Tables> with_fib(std::shared_ptr<const route::Fib> fib) const;

    /// Sets verdicts[i] for at most cache::max_burst flows, by the routes and the rules. A verdict may have a
    /// checklist. Where connections are tracked, `details` has each flow's state and what NAT gives.
    void classify(std::span<const packet::Summary> packets, Verdict* verdicts,
                  config::Details* details = nullptr) const;
    /// The same for single packets with all their details, so these verdicts have no checklist. It adds to
    /// `details` what the routes give.
    void judge(std::span<const packet::Summary> packets, config::Details* details, RuleEffects& effects,
               Verdict* verdicts) const;

    void add_route_details(std::span<const packet::Summary> packets, config::Details* details) const;

    /// The final verdict of a flow that classify() gave `inspected`. `matched` is the rank of the first
    /// payload rule that the flow has matched, if any.
    [[nodiscard]] Verdict final_verdict(const packet::FlowKey& key, Verdict inspected,
                                        std::optional<std::uint32_t> matched) const;

    /// What the sender is told about a packet with Fate::no_route, which depends on the type of its route.
    [[nodiscard]] packet::Rejection route_rejection(const packet::Summary& routed) const;
    /// The MTU of a packet's route, if the route has one of its own.
    [[nodiscard]] std::optional<std::uint16_t> route_mtu(const packet::Summary& routed) const;

    [[nodiscard]] const std::vector<route::NextHop>& next_hops() const { return groups_.next_hops(); }
    /// How many of the next hops of Linux's routes are not used, for lack of room.
    [[nodiscard]] std::size_t hops_left_out() const { return groups_.hops_left_out(); }
    /// Where a verdict that forwards sends its packets.
    [[nodiscard]] packet::InterfaceId out_of(Verdict verdict) const {
        return next_hops()[static_cast<std::size_t>(verdict.hop)].interface;
    }
    [[nodiscard]] std::set<config::OnLink> gateways() const { return groups_.gateways(); }
    /// Its targets are those of fib(), followed by those of the rules.
    [[nodiscard]] const route::NextHopGroups& groups() const { return groups_; }
    [[nodiscard]] const route::Fib& fib() const { return *fib_; }
    [[nodiscard]] bool has_multipath() const { return groups_.has_multipath(); }

    [[nodiscard]] const std::vector<config::Rule>& rules() const;
    /// `id` is not RuleId::none.
    [[nodiscard]] const config::Rule& rule(RuleId id) const {
        return rules()[static_cast<std::size_t>(id) - 1];
    }

    /// Only where connections are tracked.
    [[nodiscard]] const Nat& nat() const { return *nat_; }
    [[nodiscard]] const RuleSet& rule_set() const { return *rules_; }
    [[nodiscard]] const config::Inspect& inspect_settings() const { return inspect_; }

private:
    Tables(std::shared_ptr<const RuleSet> rules, std::shared_ptr<const route::Fib> fib,
           const config::Inspect& inspect);

    [[nodiscard]] Verdict decide(const packet::FlowKey& key, const Outcome& outcome,
                                 std::uint32_t code) const;
    void decide_all(std::span<const packet::Summary> packets, auto outcome_of, const std::uint32_t* codes,
                    Verdict* verdicts) const;
    /// Null `details` stand for typical packets.
    void walk_chains(std::span<const packet::Summary> packets, config::Details* details, RuleEffects* effects,
                     Verdict* verdicts) const;
    void add_route_details(const packet::FlowKey& key, std::uint32_t code, config::Details& details) const;
    void add_reverse_paths(std::span<const packet::Summary> packets, config::Details* details) const;
    [[nodiscard]] bool is_local(const packet::FlowKey& key, std::uint32_t code) const;
    void find_sole_hops();
    [[nodiscard]] bool owns_link_local(const packet::FlowKey& key) const;
    void mark_for_inspection(std::span<const packet::Summary> packets, const ChainWalk& walk,
                             Verdict* verdicts) const;

    std::shared_ptr<const RuleSet> rules_;
    std::shared_ptr<const route::Fib> fib_;
    std::shared_ptr<const Nat> nat_;
    route::NextHopGroups groups_;          ///< To the routes' targets, and then to the rules'.
    std::vector<route::HopId> sole_hops_;  ///< By Fib::Code: the hop that all of its flows take.
    std::vector<std::vector<packet::MacAddress>> macs_;  ///< By interface.
    config::Inspect inspect_;
};

}  // namespace sluice::classify

#include "sluice/classify/tables.hpp"

#include <algorithm>
#include <array>

#include <fmt/format.h>

#include "sluice/classify/chain_walk.hpp"
#include "sluice/classify/nat.hpp"
#include "sluice/classify/steering.hpp"
#include "sluice/route/fib.hpp"

namespace sluice::classify {
namespace {

using packet::Fate;

/// RFC 1812 section 5.3.7 and RFC 4291 sections 2.5.2, 2.5.3, 2.5.6 and 2.7.
inline bool has_martian_source(const packet::FlowKey& key) {
    const std::uint32_t head = packet::load_be32(&key.src_head);
    const std::uint32_t byte = head >> 24;
    if (!key.has(packet::FlowKey::ipv6))
        return (byte == 0) | (byte == 127) | (byte >> 4 == 14) | (head == ~0U);
    return byte == 0xff || head >> 22 == 0xfe80 >> 6 || (head == 0 && route::bits_of(key.src()) <= 1);
}

/// By the first byte of a source address of either family: no_sole_hop if has_martian_source() could hold,
/// else zero.
constexpr auto martian_hops = [] {
    std::array<route::HopId, 256> by_byte{};
    for (unsigned byte = 0; byte < by_byte.size(); ++byte)
        if (byte == 0 || byte == 127 || byte >> 4 == 14 || byte >= 0xfe) by_byte[byte] = no_sole_hop;
    return by_byte;
}();

constexpr ChainWalk::ByPacket<config::Details> typical_packets{};

route::NextHopGroups groups_for(const route::Fib& fib, const RuleSet& rules,
                                std::span<const route::NextHop> earlier = {}) {
    std::vector<route::BackedTarget> targets = fib.targets();
    for (const config::RouteTarget& target : rules.targets) targets.push_back({target});
    return route::NextHopGroups(targets, earlier);
}

}  // namespace

Tables::Tables(std::shared_ptr<const RuleSet> rules, std::shared_ptr<const route::Fib> fib,
               const config::Inspect& inspect)
    : rules_(std::move(rules)), fib_(std::move(fib)), groups_(groups_for(*fib_, *rules_)), inspect_(inspect) {
    find_sole_hops();
}

void Tables::find_sole_hops() {
    sole_hops_.assign(route::Fib::first_target, no_sole_hop);
    for (std::uint32_t target = 0; target < fib_->targets().size(); ++target) {
        const std::optional<route::HopId> hop = groups_.sole_hop(target);
        sole_hops_.push_back(hop.value_or(no_sole_hop));
    }
}

std::shared_ptr<const Tables> Tables::build(const config::Config& config, eal::Heap heap,
                                            const Tables* previous) try {
    const RuleSet* old = previous ? previous->rules_.get() : nullptr;
    const bool same_rules = old && old->is_compatible(config);
    const bool same_routes = previous && previous->fib_->is_compatible(config);
    const auto rules = same_rules ? previous->rules_
                                  : std::make_shared<RuleSet>(config.rules, config.default_action, heap, old,
                                                              config.dynamic_sets);
    const auto routes = same_routes ? previous->fib_ : std::make_shared<route::Fib>(config);

    Tables tables(rules, routes, config.inspect);
    if (constexpr std::size_t most = route::NextHopGroups::max_next_hops; tables.hops_left_out() != 0) {
        throw InputError(fmt::format("the routes and rules name {} next hops; the most is {}",
                                     most + tables.hops_left_out(), most));
    }
    if (config.conntrack.enabled)
        tables.nat_ = std::make_shared<Nat>(config, heap, previous ? previous->nat_.get() : nullptr);
    for (std::size_t id = 0; id < config.interfaces.size(); ++id) {
        const auto mac = config.mac_of(static_cast<packet::InterfaceId>(id));
        tables.macs_.push_back(mac ? std::vector{*mac} : std::vector<packet::MacAddress>{});
    }
    return std::make_shared<Tables>(std::move(tables));
} catch (const std::bad_alloc&) {
    throw os::OutOfMemory("the rules and routes");
}

std::shared_ptr<const Tables> Tables::with_outages(const route::Outages& outages) const {
    auto tables = std::make_shared<Tables>(*this);
    tables->groups_.set_outages(outages);
    tables->find_sole_hops();
    return tables;
}

std::shared_ptr<const Tables> Tables::with_macs(std::vector<std::vector<packet::MacAddress>> macs) const {
    auto tables = std::make_shared<Tables>(*this);
    tables->macs_ = std::move(macs);
    return tables;
}

std::shared_ptr<const Tables> Tables::with_fib(std::shared_ptr<const route::Fib> fib) const {
    auto tables = std::make_shared<Tables>(*this);
    tables->groups_ = groups_for(*fib, *rules_, next_hops());
    tables->fib_ = std::move(fib);
    tables->find_sole_hops();
    return tables;
}

bool Tables::owns_link_local(const packet::FlowKey& key) const {
    const auto in = static_cast<std::size_t>(key.in);
    return fib_->owns_link_local(key) ||
           (in < macs_.size() && std::ranges::count(macs_[in], key.dst(), packet::link_local_of) != 0);
}

bool Tables::is_local(const packet::FlowKey& key, std::uint32_t code) const {
    return code == route::Fib::own || (code == route::Fib::link_local && owns_link_local(key));
}

const std::vector<config::Rule>& Tables::rules() const {
    return *rules_->all;
}

[[gnu::noinline]] Verdict Tables::decide(const packet::FlowKey& key, const Outcome& outcome,
                                         std::uint32_t code) const {
    const auto verdict = [&](Fate fate) { return Verdict{.rule = outcome.verdict.rule, .fate = fate}; };
    if (code < route::Fib::first_target && code != route::Fib::no_route) {
        if (is_local(key, code)) {
            // A rule can stop a packet for the router itself, and the default action cannot.
            const bool stopped =
                outcome.verdict.rule != RuleId::none && outcome.verdict.fate != Fate::forward;
            return verdict(stopped ? outcome.verdict.fate : Fate::local);
        }
        return verdict(has_martian_source(key) ? Fate::martian_source : Fate::martian_destination);
    }
    if (has_martian_source(key)) return verdict(Fate::martian_source);
    if (outcome.verdict.fate != Fate::forward) return verdict(outcome.verdict.fate);

    // A packet without a path keeps its DSCP too, because its connection may still give it a path.
    route::NextHopGroups::Selection path{Fate::no_route};
    if (outcome.via != Outcome::by_route)
        path = follow_via(*this, outcome.verdict.rule, key, code);
    else if (code != route::Fib::no_route)
        path = groups_.select(code - route::Fib::first_target, key);
    return Verdict{
        .rule = outcome.verdict.rule, .hop = path.hop, .fate = path.fate, .dscp = outcome.verdict.dscp};
}

[[gnu::always_inline]] inline void Tables::decide_all(std::span<const packet::Summary> packets,
                                                      auto outcome_of, const std::uint32_t* codes,
                                                      Verdict* verdicts) const {
    const route::HopId* sole_hops = sole_hops_.data();
    cache::BurstMask unusual = 0;
    for (std::size_t i = 0; i < packets.size(); ++i) {
        // What decide() gives for most flows, with no branch on whether they are dropped.
        const Outcome& outcome = outcome_of(i);
        const auto hop = static_cast<route::HopId>(
            fmt::underlying(outcome.hop_mask) | fmt::underlying(sole_hops[codes[i]]) |
            fmt::underlying(martian_hops[packets[i].key.src_head & 0xff]));
        verdicts[i] = outcome.verdict;
        verdicts[i].hop = hop;
        if (hop == no_sole_hop) [[unlikely]]
            unusual |= cache::bit_of(i);
    }
    cache::for_each_packet(
        unusual, [&](std::size_t i) { verdicts[i] = decide(packets[i].key, outcome_of(i), codes[i]); });
}

void Tables::classify(std::span<const packet::Summary> packets, Verdict* verdicts,
                      config::Details* details) const {
    const Chain& main = rules_->main();
    if (!main.blocks.empty() || rules_->patterns) return walk_chains(packets, details, nullptr, verdicts);
    ChainWalk::ByPacket<std::uint32_t> ranks, codes;
    fib_->find(packets, codes.data());
    if (main.indexed.empty()) {
        const Outcome otherwise = main.outcomes.front();
        return decide_all(packets, [&](std::size_t) -> auto& { return otherwise; }, codes.data(), verdicts);
    }
    main.index->find(packets, ranks.data());
    const auto by_rank = [&, outcomes = main.outcomes.data()](std::size_t i) -> auto& {
        return outcomes[ranks[i]];
    };
    decide_all(packets, by_rank, codes.data(), verdicts);
}

void Tables::add_route_details(std::span<const packet::Summary> packets, config::Details* details) const {
    ChainWalk::ByPacket<std::uint32_t> codes;
    fib_->find(packets, codes.data());
    for (std::size_t i = 0; i < packets.size(); ++i) add_route_details(packets[i].key, codes[i], details[i]);
}

void Tables::judge(std::span<const packet::Summary> packets, config::Details* details, RuleEffects& effects,
                   Verdict* verdicts) const {
    walk_chains(packets, details, &effects, verdicts);
}

[[gnu::noinline]] void Tables::walk_chains(std::span<const packet::Summary> packets, config::Details* details,
                                           RuleEffects* effects, Verdict* verdicts) const {
    if (details == nullptr && rules_->uses_routes) {
        ChainWalk::ByPacket<config::Details> typical = typical_packets;
        return walk_chains(packets, typical.data(), effects, verdicts);
    }
    ChainWalk::ByPacket<std::uint32_t> codes;
    fib_->find(packets, codes.data());
    for (std::size_t i = 0; rules_->uses_routes && i < packets.size(); ++i)
        add_route_details(packets[i].key, codes[i], details[i]);
    if (rules_->checks_rpf) add_reverse_paths(packets, details);

    ChainWalk walk{*rules_, packets, details ? details : typical_packets.data(), effects};
    walk.run(rules_->main());
    const auto by_rule = [&, outcomes = rules_->outcomes.data()](std::size_t i) -> auto& {
        return outcomes[static_cast<std::size_t>(walk.decided_by[i])];
    };
    decide_all(packets, by_rule, codes.data(), verdicts);
    if (rules_->patterns) mark_for_inspection(packets, walk, verdicts);
    cache::for_each_packet(walk.touched, [&](std::size_t i) {
        if (is_transit(verdicts[i].fate) && verdicts[i].dscp == Verdict::keep_dscp)
            verdicts[i].dscp = walk.marks[i];
        if (effects == nullptr) walk.add_checklist(i, verdicts[i]);
    });
}

void Tables::add_route_details(const packet::FlowKey& key, std::uint32_t code,
                               config::Details& details) const {
    details.local = is_local(key, code);
    if (code < route::Fib::first_target) return;
    const auto [fate, hop] = groups_.select(code - route::Fib::first_target, key);
    if (fate == Fate::forward) details.out = next_hops()[static_cast<std::size_t>(hop)].interface;
}

void Tables::add_reverse_paths(std::span<const packet::Summary> packets, config::Details* details) const {
    ChainWalk::ByPacket<packet::Summary> replies;
    for (std::size_t i = 0; i < packets.size(); ++i) replies[i].key = packets[i].key.reversed();
    ChainWalk::ByPacket<std::uint32_t> codes;
    fib_->find({replies.data(), packets.size()}, codes.data());
    for (std::size_t i = 0; i < packets.size(); ++i) {
        const packet::FlowKey& key = packets[i].key;
        if (codes[i] >= route::Fib::first_target) [[likely]] {
            details[i].reverse_path = groups_.reverse_path(codes[i] - route::Fib::first_target, key.in);
            continue;
        }
        // DHCP and neighbour discovery send from addresses that no route leads to, and are never forwarded.
        const bool is_on_link =
            key.src().is_unspecified() || (key.has(packet::FlowKey::ipv6) && key.src().is_link_local());
        details[i].reverse_path = is_on_link ? config::ReversePath::by_ingress : config::ReversePath::none;
    }
}

packet::Rejection Tables::route_rejection(const packet::Summary& routed) const {
    const std::uint32_t code = fib_->find(routed.key);
    return code < route::Fib::first_target ? packet::Rejection::net_unreachable
                                           : groups_.rejection(code - route::Fib::first_target);
}

std::optional<std::uint16_t> Tables::route_mtu(const packet::Summary& routed) const {
    const std::uint32_t code = fib_->find(routed.key);
    if (code < route::Fib::first_target) return std::nullopt;
    const auto [fate, hop] = groups_.select(code - route::Fib::first_target, routed.key);
    return fate == Fate::forward ? next_hops()[static_cast<std::size_t>(hop)].mtu : std::nullopt;
}

void Tables::mark_for_inspection(std::span<const packet::Summary> packets, const ChainWalk& walk,
                                 Verdict* verdicts) const {
    ChainWalk payload{*rules_, packets, typical_packets.data(), nullptr};
    payload.run(rules_->payload);
    for (std::size_t i = 0; i < packets.size(); ++i) {
        // A block does not know that only TCP and UDP have payloads to scan.
        const packet::FlowKey& key = packets[i].key;
        if (!precedes(payload.decided_by[i], walk.ended_at[i]) || !key.has(packet::FlowKey::has_ports) ||
            key.protocol == packet::Protocol::sctp) {
            continue;
        }
        const auto ahead = std::ranges::partition_point(rules_->payload_rules, [&](const config::Rule* rule) {
            return precedes(rules_->id_of(rule), walk.ended_at[i]);
        });
        verdicts[i] = std::bit_cast<Verdict>(PendingVerdict{
            .fallback = verdicts[i].rule,
            .payload_rules_ahead = static_cast<std::uint16_t>(ahead - rules_->payload_rules.begin()),
            .mark = walk.marks[i]});
    }
}

Verdict Tables::final_verdict(const packet::FlowKey& key, Verdict inspected,
                              std::optional<std::uint32_t> matched) const {
    const auto pending = std::bit_cast<PendingVerdict>(inspected);
    const bool payload_wins = matched && *matched < pending.payload_rules_ahead;
    const RuleId winner = payload_wins ? rules_->id_of(rules_->payload_rules[*matched]) : pending.fallback;
    Verdict verdict = decide(key, rules_->outcome_of(winner), fib_->find(key));
    if (is_transit(verdict.fate) && verdict.dscp == Verdict::keep_dscp) verdict.dscp = pending.mark;
    return verdict;
}

}  // namespace sluice::classify

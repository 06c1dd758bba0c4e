#include "sluice/classify/tables.hpp"

#include <algorithm>
#include <array>

#include "sluice/classify/rule_set.hpp"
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

/// By the first byte of a source address of either family: whether has_martian_source() could hold.
constexpr auto may_be_martian = [] {
    std::array<bool, 256> by_byte{};
    for (unsigned byte = 0; byte < by_byte.size(); ++byte)
        by_byte[byte] = byte == 0 || byte == 127 || byte >> 4 == 14 || byte >= 0xfe;
    return by_byte;
}();

/// Whether rule `a` exists and is tried before `b`. Less one, RuleId::none is the highest number.
bool precedes(RuleId a, RuleId b) {
    return static_cast<std::uint32_t>(a) - 1 < static_cast<std::uint32_t>(b) - 1;
}

route::NextHopGroups groups_for(const route::Fib& fib, const RuleSet& rules) {
    std::vector<route::BackedTarget> targets = fib.targets();
    for (const config::RouteTarget& target : rules.targets) targets.push_back({target});
    return route::NextHopGroups(targets);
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
    const bool same_rules = old && old->all == config.rules && old->default_action == config.default_action;
    const bool same_routes = previous && previous->fib_->is_compatible(config);
    const auto rules = same_rules ? previous->rules_ : std::make_shared<RuleSet>(config, heap, old);
    const auto routes = same_routes ? previous->fib_ : std::make_shared<route::Fib>(config, heap);

    Tables tables(rules, routes, config.inspect);
    for (std::size_t id = 0; id < config.interfaces.size(); ++id) {
        const auto mac = config.mac_of(static_cast<packet::InterfaceId>(id));
        tables.macs_.push_back(mac ? std::vector{*mac} : std::vector<packet::MacAddress>{});
    }
    tables.rebuilt_ = {.rules = !old || old->header.index != rules->header.index ||
                                old->payload.index != rules->payload.index,
                       .routes = !same_routes,
                       .patterns = rules->patterns != (old ? old->patterns : nullptr)};
    return std::make_shared<Tables>(std::move(tables));
} catch (const std::bad_alloc&) {
    throw os::OutOfMemory("the rules and routes");
}

// NOLINTNEXTLINE(performance-unnecessary-value-param): callers pass a list that they have just made
std::shared_ptr<const Tables> Tables::with_links_down(std::vector<packet::InterfaceId> down) const {
    auto tables = std::make_shared<Tables>(*this);
    tables->groups_.set_links_down(down);
    tables->find_sole_hops();
    return tables;
}

std::shared_ptr<const Tables> Tables::with_macs(std::vector<std::vector<packet::MacAddress>> macs) const {
    auto tables = std::make_shared<Tables>(*this);
    tables->macs_ = std::move(macs);
    return tables;
}

bool Tables::owns_link_local(const packet::FlowKey& key) const {
    const auto in = static_cast<std::size_t>(key.in);
    return fib_->owns_link_local(key) ||
           (in < macs_.size() && std::ranges::count(macs_[in], key.dst(), packet::link_local_of) != 0);
}

const std::vector<config::Rule>& Tables::rules() const {
    return *rules_->all;
}

[[gnu::noinline]] Verdict Tables::decide(const packet::FlowKey& key, const Outcome& outcome,
                                         std::uint32_t code) const {
    const auto verdict = [&](Fate fate) { return Verdict{.rule = outcome.verdict.rule, .fate = fate}; };
    if (code < route::Fib::first_target && code != route::Fib::no_route) {
        if (code == route::Fib::own || (code == route::Fib::link_local && owns_link_local(key))) {
            // A rule can stop a packet for the router itself, and the default action cannot.
            const bool stopped =
                outcome.verdict.rule != RuleId::none && outcome.verdict.fate != Fate::forward;
            return verdict(stopped ? outcome.verdict.fate : Fate::local);
        }
        return verdict(has_martian_source(key) ? Fate::martian_source : Fate::martian_destination);
    }
    if (has_martian_source(key)) return verdict(Fate::martian_source);
    if (outcome.verdict.fate != Fate::forward) return verdict(outcome.verdict.fate);

    std::uint32_t target = code - route::Fib::first_target;
    if (outcome.via != Outcome::by_route)
        target = fib_->targets().size() + outcome.via;
    else if (code == route::Fib::no_route)
        return verdict(Fate::no_route);
    const auto [fate, hop] = groups_.select(target, key);
    return {outcome.verdict.rule, hop, fate,
            fate == Fate::forward ? outcome.verdict.dscp : Verdict::keep_dscp};
}

void Tables::classify(std::span<const packet::Summary> packets, Verdict* verdicts) const {
    std::array<std::uint32_t, cache::max_burst> ranks, codes;
    rules_->header.index->find(packets, ranks.data());
    fib_->find(packets, codes.data());
    const Outcome* outcomes = rules_->header.outcomes.data();
    const route::HopId* sole_hops = sole_hops_.data();
    cache::BurstMask unusual = 0;
    for (std::size_t i = 0; i < packets.size(); ++i) {
        // What decide() gives for most flows, with no branch on whether they are dropped.
        const Outcome& outcome = outcomes[ranks[i]];
        const route::HopId hop = sole_hops[codes[i]];
        verdicts[i] = outcome.verdict;
        verdicts[i].hop =
            static_cast<route::HopId>(static_cast<unsigned>(hop) * (outcome.verdict.fate == Fate::forward));
        if (hop == no_sole_hop || outcome.via != Outcome::by_route ||
            may_be_martian[packets[i].key.src_head & 0xff]) [[unlikely]]
            unusual |= cache::BurstMask{1} << i;
    }
    cache::for_each_packet(
        unusual, [&](std::size_t i) { verdicts[i] = decide(packets[i].key, outcomes[ranks[i]], codes[i]); });
    if (rules_->patterns) mark_for_inspection(packets, verdicts);
}

void Tables::mark_for_inspection(std::span<const packet::Summary> packets, Verdict* verdicts) const {
    std::array<std::uint32_t, cache::max_burst> ranks;
    rules_->payload.index->find(packets, ranks.data());
    for (std::size_t i = 0; i < packets.size(); ++i) {
        if (precedes(rules_->payload.outcomes[ranks[i]].verdict.rule, verdicts[i].rule))
            verdicts[i] = {.rule = verdicts[i].rule, .fate = Fate::inspect};
    }
}

Verdict Tables::final_verdict(const packet::FlowKey& key, Verdict inspected,
                              std::optional<std::uint32_t> matched) const {
    const RuleId payload_rule = matched ? rules_->payload.outcomes[*matched].verdict.rule : RuleId::none;
    const RuleId winner = precedes(payload_rule, inspected.rule) ? payload_rule : inspected.rule;
    const packet::Summary summary{key};
    std::uint32_t code = 0;
    fib_->find({&summary, 1}, &code);
    return decide(key, rules_->outcome_of(winner), code);
}

}  // namespace sluice::classify

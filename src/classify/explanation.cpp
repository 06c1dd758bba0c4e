#include "sluice/classify/explanation.hpp"

#include "sluice/classify/resolve.hpp"
#include "sluice/classify/rule_effects.hpp"
#include "sluice/classify/steering.hpp"
#include "sluice/inspect/scanner.hpp"
#include "sluice/rules/match.hpp"

namespace sluice::classify {
namespace {

std::optional<std::uint32_t> first_payload_match(const Tables& tables, const packet::FlowKey& key,
                                                 std::string_view payload) {
    const bool is_tcp = key.protocol == packet::Protocol::tcp;
    if (is_tcp) payload = payload.substr(0, tables.inspect_settings().depth);
    inspect::Scanner scanner(tables.rule_set().patterns, 1);
    const inspect::Scanner::Stream stream = scanner.open(0);
    inspect::ScanResult result{tables.rule_set().payload_rules, key};
    stream.scan({reinterpret_cast<const std::uint8_t*>(payload.data()), payload.size()}, result);
    if (!is_tcp) stream.finish(result);
    return result.rank;
}

const config::Rule* first_payload_rule(const Tables& tables, const packet::FlowKey& key) {
    for (const config::Rule* rule : tables.rule_set().payload_rules)
        if (rules::header_matches(*rule, key)) return rule;
    return nullptr;
}

/// Notes what the rules would do, and changes nothing.
class WayRecorder final : public RuleEffects {
public:
    WayRecorder(const Tables& tables, const Question& question, Explanation& result)
        : RuleEffects(question.now), tables_(tables), over_limits_(question.over_limits), result_(result) {}

private:
    cache::BurstMask in_set(const rules::DynamicSet& set, config::Side side, const packet::Summary* packets,
                            cache::BurstMask mask) override {
        for (const config::Rule* rule : result_.adding) {
            for (const auto& [added, to] :
                 tables_.rule_set().step_of(tables_.rule_set().id_of(rule)).additions)
                if (to->entries.get() == &set &&
                    address_on(added, packets->key) == address_on(side, packets->key))
                    return mask;
        }
        return RuleEffects::in_set(set, side, packets, mask);
    }
    cache::BurstMask over_connections(RuleId rule, cache::BurstMask packets) override {
        return packets & ~within_limit(rule, packets);
    }
    cache::BurstMask within_limit(RuleId rule, cache::BurstMask packets) override {
        if (result_.limits.empty() || result_.limits.back() != &tables_.rule(rule))
            result_.limits.push_back(&tables_.rule(rule));
        return over_limits_ ? 0 : packets;
    }
    void pass(RuleId id, cache::BurstMask /*packets*/) override {
        const config::Rule& rule = tables_.rule(id);
        if (!decides(rule.action)) result_.way.push_back(&rule);
        if (!rule.additions.empty()) result_.adding.push_back(&rule);
    }

    const Tables& tables_;
    bool over_limits_;
    Explanation& result_;
};

}  // namespace

std::optional<packet::InterfaceId> interface_towards_source(const config::Config& config,
                                                            const Tables& tables,
                                                            const packet::FlowKey& flow) {
    const packet::Summary back{
        packet::FlowKey::of(flow.dst(), flow.src(), flow.protocol, flow.dport(), flow.sport())};
    config::Details details;
    tables.add_route_details({&back, 1}, &details);
    if (details.out != config::Details{}.out) return details.out;
    for (std::size_t id = 0; details.local && id < config.interfaces.size(); ++id)
        if (std::ranges::count(config.interfaces[id].addresses, flow.src(), &packet::Prefix::address) != 0)
            return static_cast<packet::InterfaceId>(id);
    return std::nullopt;
}

Explanation explain(const config::Config& config, const Tables& tables, const Question& question,
                    const LearntRoutes& learnt) {
    using packet::Fate;
    packet::FlowKey key = question.key;
    config::Details details = question.details;
    const std::string& payload = question.payload;
    Explanation result;
    if (question.entry == Question::Entry::by_route) {
        const std::optional<packet::InterfaceId> in = interface_towards_source(config, tables, key);
        result.lacks_route_back = !in;
        key.in = in.value_or(key.in);
    }
    Verdict& verdict = result.verdict;
    packet::Summary summary{key};
    const bool may_translate = config.conntrack.enabled && details.state != config::ConnectionState::invalid;
    const packet::Summary arrived = summary;
    details.before_nat = &arrived.key;
    WayRecorder recorder{tables, question, result};
    const Trace trace{recorder, &result.dnat};
    resolve(tables, {{&summary, 1}, &details, may_translate}, &verdict, &trace);
    key = result.routed = summary.key;
    if (verdict.fate == Fate::inspect) {
        result.awaited = first_payload_rule(tables, key);
        verdict = tables.final_verdict(
            key, verdict, payload.empty() ? std::nullopt : first_payload_match(tables, key, payload));
    }
    // A packet of an open connection is taken to come from the initiator.
    const bool is_open = may_translate && details.state != config::ConnectionState::unanswered;
    Pin pin = is_open && is_transit(verdict.fate) ? Pin::choose(tables, key, details, question.now) : Pin{};
    pin.apply(verdict);
    if (pin.rule == RuleId::none) pin = Pin::of(tables, key, verdict);
    if (pin.rule != RuleId::none) result.via_rule = &tables.rule(pin.rule);
    result.snat.address = key.src();
    if (may_translate)
        tables.nat().choose_sources(tables, {&summary, 1}, 1, &arrived, &verdict, &result.snat);
    if (result.snat.lacks_address) verdict.fate = Fate::nat_no_address;
    const config::Rule* rule = verdict.rule == RuleId::none ? nullptr : &tables.rule(verdict.rule);
    if (result.awaited == rule) result.awaited = nullptr;
    if ((verdict.fate == Fate::forward || verdict.fate == Fate::blackhole) && !result.via_rule)
        result.route = route::RouteFinder{config, key.dst()}.find(key.dst(), learnt);
    return result;
}

}  // namespace sluice::classify

#include "sluice/classify/inspector.hpp"

#include "sluice/classify/rule_set.hpp"
#include "sluice/inspect/flow_slots.hpp"
#include "sluice/inspect/tcp_stream.hpp"

namespace sluice::classify {
namespace {

/// What inspection needs of a packet. For UDP only the payload is set.
inspect::TcpSegment segment_of(const packet::FlowKey& key, const rte_mbuf* frame, const packet::ParsedIp& ip,
                               unsigned ip_offset) {
    const inspect::Payload whole{frame, ip_offset, ip.length};
    inspect::TcpSegment segment{.payload = whole.slice(ip.payload_offset, ip.length)};
    if (key.protocol != packet::Protocol::tcp) return segment;

    constexpr unsigned sequence_at = 4;
    const auto shift_in = [&](packet::Bytes piece) {
        for (const std::uint8_t byte : piece) segment.sequence = segment.sequence << 8 | byte;
    };
    const std::uint32_t sequence = ip.transport_offset + sequence_at;
    if (whole.slice(sequence, sequence + 4).read(shift_in) > 0) return {};
    segment.flags = ip.summary.tcp_flags;
    segment.sequence += segment.has(packet::tcp_syn);
    return segment;
}

}  // namespace

class Inspector::State {
public:
    State(const RuleSet& rules, const config::Inspect& settings, counters::InspectCounters& counters)
        : settings_(settings),
          headers_(rules.payload.index),
          counters_(counters),
          scanner_(rules.patterns, std::size_t{settings.flows} + 1),
          buffers_(settings.depth, settings.flows),
          slots_(settings.flows) {
        flows_.reserve(settings.flows);
    }

    /// Roughly what it takes when full, without Hyperscan's streams.
    static std::size_t bytes_for(const config::Inspect& settings) {
        return inspect::ReorderBuffers::max_pool_bytes + std::size_t{settings.flows} * (sizeof(Flow) + 80);
    }

    [[nodiscard]] bool is_compatible(const RuleSet& rules, const config::Inspect& settings) const {
        return rules.patterns == scanner_.patterns() && rules.payload.index == headers_ &&
               settings.depth == settings_.depth && settings.flows == settings_.flows;
    }

    Verdict inspect(const Tables& tables, const packet::FlowKey& key, Verdict cached,
                    const inspect::TcpSegment& segment, cache::Time now) {
        std::optional<Slot> slot = recall(key, segment, now, tables.inspect_settings().timeout);
        if (!slot) {
            const bool opens = segment.has(packet::tcp_syn) || segment.payload.length > 0;
            if (!opens) return tables.final_verdict(key, cached, std::nullopt);
            slot = admit(key, segment, now);
            if (!slot) return without_room(tables, tables.final_verdict(key, cached, std::nullopt));
        }
        Flow& flow = flows_[*slot];
        const bool had_room = scan(flow, key, segment, tables.rule_set().payload_rules);
        const Verdict verdict = tables.final_verdict(key, cached, flow.rank);

        // A blocked connection keeps its slot even when closed, or its retransmissions could get through.
        const bool blocked = flow.rank && packet::is_drop(verdict.fate);
        const bool needless =
            key.protocol == packet::Protocol::tcp ? flow.tcp.is_over() && !blocked : !flow.rank;
        slots_.touch(
            *slot,
            needless ? inspect::FlowSlots::Retention::evictable : inspect::FlowSlots::Retention::pinned, now);
        return had_room ? verdict : without_room(tables, verdict);
    }

private:
    using Slot = inspect::FlowSlots::Slot;

    struct Flow {
        inspect::TcpStream tcp;
        std::optional<std::uint32_t> rank;  ///< Of the first payload rule that it has matched.
    };

    /// The flow's slot, unless it has timed out or a new connection has taken its ports.
    std::optional<Slot> recall(const packet::FlowKey& key, const inspect::TcpSegment& segment,
                               cache::Time now, cache::Time timeout) {
        const auto expired = [&](Slot slot) { return now - slots_.last_seen(slot) > timeout; };
        // A packet adds one flow at most, so clearing one keeps up.
        if (const auto least_recent = slots_.least_recent(inspect::FlowSlots::Retention::pinned);
            least_recent && expired(*least_recent))
            forget(*least_recent);
        const std::optional<Slot> slot = slots_.find(key);
        if (!slot || !(expired(*slot) || flows_[*slot].tcp.is_replaced_by(segment))) return slot;
        forget(*slot);
        return std::nullopt;
    }

    std::optional<Slot> admit(const packet::FlowKey& key, const inspect::TcpSegment& first, cache::Time now) {
        if (slots_.full()) {
            const std::optional<Slot> victim = slots_.least_recent(inspect::FlowSlots::Retention::evictable);
            if (!victim) return std::nullopt;
            forget(*victim);
        }
        const Slot slot = slots_.insert(key, now);
        if (slot == flows_.size()) flows_.emplace_back();
        flows_[slot] = {};
        if (key.protocol == packet::Protocol::tcp)
            flows_[slot].tcp = {first, settings_.depth, scanner_.open(slot)};
        counters_.flows.add(1);
        return slot;
    }

    void forget(Slot slot) {
        flows_[slot].tcp.release(buffers_);
        slots_.erase(slot);
    }

    /// Returns false if the payload had to wait and could not.
    bool scan(Flow& flow, const packet::FlowKey& key, const inspect::TcpSegment& segment,
              std::span<const config::Rule* const> rules) {
        inspect::ScanResult result{rules, key, flow.rank};
        bool had_room = true;
        if (key.protocol == packet::Protocol::tcp) {
            scan_alone(flow.tcp.before_start(segment), false, result);
            had_room = flow.tcp.accept(segment, buffers_, result);
        } else {
            scan_alone(segment.payload, true, result);
        }
        counters_.bytes.add(result.bytes_scanned);
        counters_.matches.add(!flow.rank && result.rank);
        flow.rank = result.rank;
        return had_room;
    }

    void scan_alone(const inspect::Payload& payload, bool is_datagram, inspect::ScanResult& result) {
        if (payload.length == 0) return;
        const inspect::Scanner::Stream stream = scanner_.open(settings_.flows);
        const std::uint32_t missing = payload.read([&](packet::Bytes piece) { stream.scan(piece, result); });
        if (is_datagram && missing == 0) stream.finish(result);
    }

    Verdict without_room(const Tables& tables, Verdict so_far) {
        counters_.table_full.add(1);
        if (tables.inspect_settings().on_full == config::Inspect::OnFull::pass) return so_far;
        return Verdict{.rule = so_far.rule, .fate = packet::Fate::inspect_full};
    }

    const config::Inspect settings_;
    const std::shared_ptr<const rules::RuleIndex> headers_;
    counters::InspectCounters& counters_;
    inspect::Scanner scanner_;  ///< A stream for each slot, and one more for bytes that are scanned alone.
    inspect::ReorderBuffers buffers_;
    inspect::FlowSlots slots_;
    std::vector<Flow> flows_;  ///< By slot.
};

Inspector::Inspector(const Tables& tables, const config::Inspect& settings, const Inspector* previous) try
    : counters_(previous ? previous->counters_ : std::make_shared<counters::InspectCounters>()) {
    if (!tables.rule_set().patterns) return;
    os::require_memory(State::bytes_for(settings), "inspect.flows");
    state_ = std::make_unique<State>(tables.rule_set(), settings, *counters_);
} catch (const std::bad_alloc&) {
    throw os::OutOfMemory("inspect.flows");
}

Inspector::~Inspector() = default;

bool Inspector::is_compatible(const Tables& tables, const config::Inspect& settings) const {
    return state_ ? state_->is_compatible(tables.rule_set(), settings) : !tables.rule_set().patterns;
}

Verdict Inspector::inspect(const Tables& tables, const packet::FlowKey& key, Verdict cached,
                           const rte_mbuf* frame, const packet::ParsedIp& ip, unsigned ip_offset,
                           cache::Time now) {
    // Without `verify`, a false hit can bring any packet here.
    const bool has_payload = key.has(packet::FlowKey::has_ports) && key.protocol != packet::Protocol::sctp;
    if (!has_payload) return tables.final_verdict(key, cached, std::nullopt);
    return state_->inspect(tables, key, cached, segment_of(key, frame, ip, ip_offset), now);
}

counters::InspectTotals Inspector::counts() const {
    return counters::read(*counters_);
}

}  // namespace sluice::classify

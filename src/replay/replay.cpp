#include "sluice/replay/replay.hpp"

#include <algorithm>
#include <thread>
#include <utility>

#include "sluice/classify/rule_set.hpp"
#include "sluice/datapath/burst.hpp"
#include "sluice/port/framing.hpp"
#include "sluice/trace/link_layer.hpp"

namespace sluice::replay {
namespace {

constexpr std::uint32_t no_mtu = ~std::uint32_t{0};
constexpr std::size_t window_packets = 4096;
/// The packets inside may need this many, so the pool never runs dry and no wire fills.
constexpr std::size_t mbuf_budget = 8192;
constexpr std::size_t mbufs_cached_by_a_thread = 512;
constexpr packet::MacAddress placeholder_neighbor_mac{{0x02, 0, 0, 0, 0, 0xfe}};
/// A packet captured this long after a miss finds that miss answered, as it would live.
constexpr std::chrono::microseconds replayed_miss_time{5};

/// Wraps the lcores around the CPUs at hand, from the last, which leaves the first to the reader.
eal::CpuPlan cpus_at_hand(const config::Lcores& lcores) {
    const std::vector<config::Cpu>& cpus = eal::allowed_cpus();
    std::size_t taken = 0;
    const auto take = [&] { return cpus[cpus.size() - 1 - taken++ % cpus.size()]; };
    const eal::CpuPlan usual = eal::CpuPlan::of({});
    eal::CpuPlan plan;
    std::generate_n(std::back_inserter(plan.workers), std::max<std::size_t>(lcores.workers.size(), 1), take);
    const std::size_t usual_slow_path = lcores.workers.empty() ? usual.slow_path.size() : 0;
    std::generate_n(std::back_inserter(plan.slow_path),
                    lcores.slow_path ? lcores.slow_path->size() : usual_slow_path, take);
    return plan;
}

packet::MacAddress placeholder_port_mac(std::size_t port) {
    return {{0x02, 0, 0, 0, 0x01, static_cast<std::uint8_t>(port)}};
}

/// Puts a frame of another link type behind a made-up Ethernet header.
rte_mbuf* to_mbuf(const trace::Frame& frame, const eal::MbufPool& pool) {
    trace::LinkPayload payload{.bytes = frame.bytes, .wire_length = frame.wire_length};
    if (frame.link != trace::LinkType::ethernet) payload = trace::link_payload(frame);
    rte_mbuf* mbuf = pool.copy_of(payload.bytes);
    if (mbuf == nullptr) throw std::logic_error("the replay ran out of packet buffers");
    if (frame.link != trace::LinkType::ethernet) port::reframe(mbuf, 0, payload.type, {}, std::nullopt);
    mbuf->ol_flags |= eal::captured_flag;
    eal::capture_mark(mbuf) = {
        .time = frame.time,
        .missing = static_cast<std::uint32_t>(payload.wire_length - payload.bytes.size())};
    return mbuf;
}

/// A replay has no host to answer ARP or send ICMP.
bool discard_punted(const port::PuntRequest& request) {
    rte_pktmbuf_free(request.frame);
    return true;
}

}  // namespace

Replay::Replay(const eal::Eal& eal, config::Config config, packet::InterfaceId entry, Receiver receiver)
    : receiver_(std::move(receiver)),
      window_(window_packets),
      entered_(config.interfaces.size()),
      entry_(entry),
      missing_in_(config.interfaces.size()),
      missing_out_(config.interfaces.size()) {
    const bool rules_have_state = std::ranges::any_of(*config.rules, [](const config::Rule& rule) {
        return rule.has_live_tests() || !rule.additions.empty();
    });
    one_at_a_time_ = config.conntrack.enabled || rules_have_state;
    // Limits, dynamic sets and connections have to meet the packets in the capture's order. The miss queue
    // keeps that order for the first packets of connections, but lets hits pass them on their way to a limit.
    if (rules_have_state) config.lcores.slow_path.emplace();
    if (one_at_a_time_) config.lcores.workers.resize(std::min<std::size_t>(config.lcores.workers.size(), 1));
    const eal::CpuPlan cpus = cpus_at_hand(config.lcores);
    config.lcores.idle = config::Lcores::Idle::sleep;
    config.lcores.spread = config::Lcores::Spread::automatic;
    for (config::Interface& interface : config.interfaces) interface.promiscuous = true;
    least_mtu_ = std::ranges::min(config.interfaces, {}, &config::Interface::mtu).mtu;
    tables_ = classify::Tables::build(config, eal.table_heap());
    missing_bytes_.resize(tables_->rules().size() + 1);

    const config::Interface& entered = config.interfaces.at(static_cast<std::size_t>(entry));
    const config::Interface& entry_port =
        config.interfaces[static_cast<std::size_t>(entered.parent.value_or(entry))];
    std::uint32_t longest = 0;
    for (const config::Interface& interface : config.interfaces) {
        if (interface.mtu != no_mtu) longest = std::max(longest, interface.mtu);
    }
    ports_.pools.push_back(
        std::make_unique<eal::MbufPool>(mbuf_budget + mbufs_cached_by_a_thread * (cpus.workers.size() + 1),
                                        eal::MbufPool::room_for(longest), eal.packet_heap()));
    for (const config::Interface& interface : config.interfaces) {
        if (!interface.device) continue;
        port::RingPair& wire = wires_.emplace_back(2 * mbuf_budget);
        if (&interface == &entry_port) entry_wire_ = &wire;
        const port::EthdevSettings settings{
            .name = interface.name,
            .input = &interface == &entry_port ? port::Input::endless_capture : port::Input::none,
            .queues = static_cast<unsigned>(cpus.workers.size()),
            .mac = placeholder_port_mac(wires_.size())};
        ports_.ports.push_back(wire.open(settings, *ports_.pools.front()));
    }
    dataplane_ = std::make_unique<runtime::Dataplane>(
        config, tables_, ports_, cpus,
        runtime::DataplaneOptions{.sink = this,
                                  .arrivals = this,
                                  .to_host = discard_punted,
                                  .entry = entry,
                                  .tx_timeout = ~eal::Cycles{0},
                                  .placeholder_mac = placeholder_neighbor_mac,
                                  .shadowing = cache::Shadowing::complete,
                                  .bypass = std::nullopt});
    dataplane_->start();
}

std::size_t Replay::mbufs_for(std::size_t length) const {
    constexpr std::size_t longest_ipv4_header = 60;
    const std::size_t fragments = length <= least_mtu_ ? 0 : length / (least_mtu_ - longest_ipv4_header) + 1;
    return length / RTE_MBUF_DEFAULT_DATAROOM + 1 + std::min(fragments, port::max_fragments);
}

void Replay::feed(const trace::Frame& frame, std::optional<packet::InterfaceId> entry) {
    const std::size_t mbufs = mbufs_for(frame.bytes.size());
    wait_until([&] { return fed_ - retired_ < window_.size() && mbufs_inside_ + mbufs <= mbuf_budget; });
    rte_mbuf* mbuf = to_mbuf(frame, *ports_.pools.front());
    eal::capture_mark(mbuf).number = fed_;
    if (fed_ == 0) {
        // The timeouts of a set's file run from the start of the capture.
        for (const auto& [name, set] : tables_->rule_set().dynamic_sets)
            set.entries->reset(set.settings, eal::capture_mark(mbuf).time);
    }
    if (entry) {
        mbuf->ol_flags |= eal::entry_flag;
        eal::capture_mark(mbuf).entry = *entry;
        entered_[static_cast<std::size_t>(*entry)] += {1, mbuf->pkt_len};
    }
    missing_in_[static_cast<std::size_t>(entry.value_or(entry_))] += eal::capture_mark(mbuf).missing;
    Slot& place = slot(fed_++);
    place.packet.mark = eal::capture_mark(mbuf);
    mbufs_inside_ += place.mbufs = mbufs;
    staged_.push_back(mbuf);
    if (staged_.size() == 4 * datapath::burst_size) exchange();
}

void Replay::on_verdicts(const datapath::Burst& burst, cache::BurstMask mask) {
    cache::for_each_packet(mask, [&](std::size_t i) {
        Slot& place = slot(eal::capture_mark(burst.frames[i]).number);
        place.has_verdict = true;
        const classify::Verdict verdict = burst.verdicts[i];
        if (verdict.fate != packet::Fate::forward) return;
        place.packet.outcome = {.rule = verdict.rule, .out = tables_->out_of(verdict), .frames = 1};
    });
}

void Replay::on_drops(const datapath::Burst& burst, cache::BurstMask mask) {
    cache::for_each_packet(mask, [&](std::size_t i) {
        const classify::Verdict verdict = burst.verdicts[i];
        on_outcome(burst.frames[i], {.fate = verdict.fate, .rule = verdict.rule});
    });
}

void Replay::on_outcome(rte_mbuf* frame, const datapath::Outcome& outcome) {
    Slot& place = slot(eal::capture_mark(frame).number);
    place.packet.outcome = outcome;
    place.has_outcome.store(true, std::memory_order_release);
}

datapath::Arrival Replay::first_of(std::span<rte_mbuf* const> frames,
                                   const datapath::WorkerClock& clock) const {
    if (one_at_a_time_) {
        // Each packet has its very own time, which is also the time at which its connection opens.
        const cache::Time time = eal::capture_mark(frames.front()).time;
        return {.count = 1, .time = time, .after_pause = time != clock.flow_time};
    }
    datapath::Arrival arrival{.time = clock.flow_time};
    const auto is_apart = [&](rte_mbuf* frame) {
        return std::chrono::abs(eal::capture_mark(frame).time - arrival.time) >= replayed_miss_time;
    };
    arrival.after_pause = is_apart(frames.front());
    if (arrival.after_pause) arrival.time = eal::capture_mark(frames.front()).time;
    arrival.count = std::ranges::find_if(frames, is_apart) - frames.begin();
    return arrival;
}

bool Replay::is_held_up_by(rte_mbuf* frame) const {
    // The reader stalls only after it has put all that it has on the wire.
    return stalled_on_ == eal::capture_mark(frame).number && entry_wire_->to_router.empty();
}

bool Replay::exchange() {
    entry_wire_->to_router.push(staged_);
    staged_.clear();
    for (port::RingPair& wire : wires_) {
        for (std::array<rte_mbuf*, datapath::burst_size> frames{}; !wire.from_router.empty();) {
            for (rte_mbuf* frame : std::span{frames.data(), wire.from_router.pop(frames)}) {
                slot(eal::capture_mark(frame).number).packet.frames.push_back(frame);
            }
        }
    }
    const std::uint64_t retired_before = retired_;
    for (; retired_ < fed_; ++retired_) {
        Slot& place = slot(retired_);
        ReplayedPacket& packet = place.packet;
        // A frame that has come out shows that the worker has finished with the slot, too.
        const bool decided = !packet.frames.empty() || place.has_outcome.load(std::memory_order_acquire);
        if (!decided || packet.frames.size() < packet.outcome.frames) break;
        if (std::exchange(place.has_verdict, false))
            missing_bytes_[static_cast<std::size_t>(packet.outcome.rule)] += packet.mark.missing;
        if (!packet.frames.empty())
            missing_out_[static_cast<std::size_t>(packet.outcome.out)] += packet.mark.missing;
        receiver_(packet);
        rte_pktmbuf_free_bulk(packet.frames.data(), packet.frames.size());
        packet.frames.clear();
        place.has_outcome.store(false, std::memory_order_relaxed);
        mbufs_inside_ -= place.mbufs;
    }
    return retired_ != retired_before;
}

template <class Condition>
void Replay::wait_until(Condition condition) {
    while (!condition()) {
        if (exchange()) continue;
        stalled_on_ = retired_;
        std::this_thread::sleep_for(std::chrono::microseconds{20});
    }
}

counters::Totals Replay::finish() {
    wait_until([this] { return retired_ == fed_; });
    dataplane_->stop();
    counters::Totals totals = dataplane_->totals();
    for (std::size_t i = 0; i < totals.rules.size(); ++i) totals.rules[i].bytes += missing_bytes_[i + 1];
    const std::shared_ptr<const port::Links> links = dataplane_->snapshot()->links;
    const auto port_of = [&](packet::InterfaceId id) -> auto& {
        return totals.ports[static_cast<std::size_t>((*links)[id].port)];
    };
    for (const packet::InterfaceId id : links->ids()) {
        const auto at = static_cast<std::size_t>(id);
        port_of(id).rx += entered_[at];
        port_of(entry_).rx.packets -= entered_[at].packets;
        port_of(entry_).rx.bytes -= entered_[at].bytes;
        port_of(id).rx.bytes += missing_in_[at];
        port_of(id).tx.bytes += missing_out_[at];
    }
    return totals;
}

config::Config forward_everything() {
    config::Config config;
    for (const char* name : {"in", "out"})
        config.interfaces.push_back({.name = name, .device = config::Device{}, .mtu = no_mtu});
    const packet::Prefix any_ipv6{.address = {.family = packet::Family::ipv6}};
    config.routes.push_back(std::make_shared<config::RouteList>(config::RouteList{
        .targets = {{.link = packet::InterfaceId{1}}}, .routes = {{.prefix = {}}, {.prefix = any_ipv6}}}));
    return config;
}

}  // namespace sluice::replay

#include "sluice/datapath/worker.hpp"

#include <utility>

#include "sluice/os/random.hpp"

namespace sluice::datapath {

using packet::Fate;

// The first three functions are the path of every packet. A stage that the config does not need returns at
// once.
//
//   RX -> parse -> look up -> track -> resolve -> judge -> commit -> rewrite -> TX
//                     ^                                      |
//                     +---------------- fill ----------------+

void Worker::run(snapshot::SnapshotRcu::Reader& reader, IdleBackoff backoff) {
    clock_.cycles = eal::cycles_now();
    while (phase_.load(std::memory_order_relaxed) != Phase::ending) {
        adopt(reader.refresh());
        bool busy = poll_rx_queues();
        busy |= poll_inbox();
        busy |= resolve_.poll(!busy);
        if (track_.poll()) release_fragments();
        held_.expire();
        busy |= transmitter_.flush();
        account_or_sleep(busy, backoff);
    }
}

bool Worker::poll(Source& source) {
    if (!receive(source)) return false;
    const bool saturated = adapts_ && !source.rss && bypass_->is_saturating(burst_.count);
    source.counters->rx.bytes.add(source.parser.parse(burst_));
    const eal::Cycles began = saturated && bypass_->is_timed() ? flush_and_read_clock() : 0;
    const bool uses_cache = look_up_.has_cache() && !(saturated && bypass_->skips_cache());
    if (source.rss) spread(source);
    if (uses_cache) look_up_.hash(burst_, source.parser.burst_flags());
    process_received(
        {.uses_cache = uses_cache, .may_gather = saturated && uses_cache, .lossless = source.lossless});
    if (saturated && burst_.count != 0)
        bypass_->note_burst(bypass_->is_timed() ? flush_and_read_clock() - began : 0, burst_.count);
    return true;
}

// Packets that have waited for a verdict, a first fragment or a neighbour come through here again. A burst
// takes more than one round only if a packet may belong to a connection that an earlier one opens, is a
// later fragment of an earlier one, or ends a masqueraded connection.
void Worker::process(Burst& burst, BurstMask packets) {
    look_up_.run(burst, packets);
    keep_capture_order(burst, packets);
    const Tracker::Scope scope{track_};
    while (packets != 0) {
        packets = track_.run(burst, packets);
        packets = resolve_.run(burst, packets);
        BurstMask round = track_.next_round(burst, packets);
        track_.steer_new_verdicts(burst, round);
        judge_.run(burst, round);
        round &= ~track_.end_stale_masquerades(burst, round);
        const Departures departures = commit_.run(burst, round);
        track_.count_usage(burst, round);
        sampler_.run(burst, round);
        judge_.count_opened(burst);
        rewrite_.run(burst, round, departures);
        if ((round & burst.marks.first_fragments) != 0) release_fragments();
        packets &= ~round;
    }
}

void Worker::process_received(Burst::Mode mode) {
    mode.may_wait = true;
    for (std::size_t first = 0, count = 0; first < burst_.count; first += count) {
        count = admit(first, mode.lossless);
        burst_.begin(mode);
        process(burst_, first_packets(count) << first);
    }
}

std::size_t Worker::admit(std::size_t first, bool lossless) {
    const Arrival arrival = arrivals_.first_of({&burst_.frames[first], burst_.count - first}, clock_);
    if (slow_path_ && arrival.after_pause) slow_path_->drain();
    clock_.flow_time = arrival.time;
    // In a replay, the ports that are free again must not depend on where a burst happens to end.
    if (arrival.after_pause && track_.is_active()) track_.sweep(arrival.time);
    // Any wait for room comes before the look-up. A verdict that came between a look-up and its miss joining
    // the queue would fill the cache, and let the flow's next packet overtake that miss.
    return slow_path_ ? slow_path_->make_room(arrival.count, lossless) : arrival.count;
}

// In a capture a reply can follow its request at once, and its verdict and NAT ports must not depend on how
// long the slow path takes. So only established traffic passes the misses that wait.
void Worker::keep_capture_order(const Burst& burst, BurstMask packets) {
    if (slow_path_ && burst.mode.lossless && track_.is_active() && slow_path_->has_waiting() &&
        !track_.are_established(burst, packets))
        slow_path_->drain();
}

void Worker::release_fragments() {
    while (track_.take_ready_fragments(fragments_)) process(fragments_, first_packets(fragments_.count));
}

bool Worker::poll_rx_queues() {
    const bool draining = phase_.load(std::memory_order_relaxed) != Phase::running;
    bool busy = false;
    bool all_ended = true;
    for (Source& source : sources_) {
        // A capture is read no further until the other workers have taken what it last gave them.
        if (source.rss && !source.rss->send()) {
            all_ended = false;
            continue;
        }
        if (draining || source.ended) continue;
        busy |= poll(source);
        all_ended = false;
    }
    if (draining) drop_waiting();
    if (all_ended) done_receiving_.store(true, std::memory_order_release);
    return busy;
}

bool Worker::poll_inbox() {
    if (inbox_.empty()) return false;
    burst_.count = inbox_.pop(handoffs_);
    std::uint64_t flags = 0;
    for (std::size_t i = 0; i < burst_.count; ++i) {
        flags |= handoffs_[i].frame->ol_flags;
        burst_.summaries[i] = handoffs_[i].summary;
        burst_.frames[i] = handoffs_[i].frame;
    }
    if (look_up_.has_cache()) look_up_.hash(burst_, flags);
    process_received({.uses_cache = look_up_.has_cache(), .lossless = lossless_});
    return true;
}

bool Worker::receive(Source& source) {
    burst_.count = source.port->receive(source.queue.queue, burst_.frames);
    if (burst_.count == 0) {
        source.ended = source.lossless && source.port->at_end();
        return false;
    }
    source.counters->rx.packets.add(burst_.count);
    if (vlans_.has_vlans(source.queue.port))
        vlans_.count_received(source.queue.port, {burst_.frames.data(), burst_.count});
    if (capture_.is_active()) CaptureTap::note_port(burst_, source.queue.native);
    return true;
}

void Worker::spread(Source& source) {
    source.rss->take_others(burst_, track_.is_active());
    if (!source.rss->send() && !source.lossless)
        source.rss->drop_unsent(exceptions_, Fate::worker_queue_full);
}

// A full TX buffer is sent at once and any other later, so a burst's time is comparable only with the
// sending.
eal::Cycles Worker::flush_and_read_clock() {
    transmitter_.flush();
    return eal::cycles_now();
}

void Worker::account_or_sleep(bool busy, IdleBackoff& backoff) {
    const eal::Cycles began = std::exchange(clock_.cycles, eal::cycles_now());
    if (busy) {
        counters_.busy_cycles.add(clock_.cycles - began);
        backoff.note_work(clock_.cycles);
        if (sleeper_) sleeper_->note_work();
    } else {
        if (const std::chrono::nanoseconds pause = backoff.rest(clock_.cycles); pause.count() != 0) {
            sleeper_->rest(pause, counters_.miss_queue_depth.get() != 0,
                           [this] { return !inbox_.empty() || transmitter_.has_handed_frames(); });
        }
        clock_.cycles = eal::cycles_now();
    }
}

void Worker::adopt(const snapshot::Snapshot& snapshot) {
    if (std::exchange(serial_, snapshot.serial) == snapshot.serial) return;
    const snapshot::WorkerState& state = snapshot.workers[number_];
    if (std::exchange(epoch_, snapshot.epoch) != snapshot.epoch && bypass_) bypass_->restart();
    adapts_ = bypass_ && snapshot.config->cache.policy == "adaptive";
    for (Source& source : sources_) {
        source.parser.adopt(snapshot);
        source.port->set_gso_filter(source.queue.queue,
                                    (*snapshot.gso_filters)[static_cast<std::size_t>(source.queue.port)]);
    }
    capture_.adopt(snapshot);
    sampler_.adopt(snapshot);
    vlans_.adopt(snapshot);
    exceptions_.adopt(snapshot, state);
    look_up_.adopt(snapshot, *state.cache);
    track_.adopt(snapshot);
    resolve_.adopt(snapshot, state);
    judge_.adopt(snapshot, state);
    commit_.adopt(snapshot, *state.cache);
    rewrite_.adopt(snapshot, state);
    // These two release packets, the older ones first.
    held_.adopt(snapshot);
    resolve_.release_gathered(false);
}

Worker::Worker(const WorkerSetup& setup)
    : arrivals_(setup.arrivals),
      counters_(setup.counters),
      capture_(setup.number),
      sampler_(os::secret_seed()),
      vlans_(counters_),
      sink_(setup.sink != nullptr ? *setup.sink : capture_),
      // NOLINTNEXTLINE(bugprone-throw-keyword-missing): it goes by the type's name
      exceptions_(counters_, setup.to_host, sink_, sampler_),
      held_(clock_, into_pipeline(), exceptions_),
      slow_path_(setup.slow_path == nullptr
                     ? nullptr
                     : std::make_unique<SlowPathClient>(setup.miss_queue, *setup.slow_path, setup.phase,
                                                        clock_, into_pipeline(), exceptions_, counters_)),
      transmitter_({setup.ports.ports, setup.tx_rings, setup.number, setup.inboxes.size(), setup.tx_timeout},
                   counters_, vlans_),
      look_up_(clock_, capture_, counters_, slow_path_ != nullptr),
      track_(static_cast<conntrack::ThreadId>(setup.number), clock_, arrivals_, look_up_.revisions(),
             exceptions_, setup.first_fragments),
      resolve_(clock_, slow_path_.get(), into_pipeline(), counters_),
      judge_(clock_, setup.log, counters_),
      commit_(clock_, track_, exceptions_),
      rewrite_(exceptions_, held_, transmitter_, sink_, capture_, setup.ports.pools.front()->get()),
      inbox_(setup.inboxes[setup.number]),
      phase_(setup.phase),
      number_(setup.number),
      lossless_(setup.lossless) {
    if (!slow_path_ && setup.bypass) bypass_.emplace(*setup.bypass);
    if (setup.sleeps) {
        sleeper_ = std::make_unique<Sleeper>();
        inbox_.wake_on_push(sleeper_->poller());
        transmitter_.wake_on_handover(sleeper_->poller());
    }
    for (const RxQueue& queue : setup.queues) {
        port::Port& port = *setup.ports.ports[static_cast<std::size_t>(queue.port)];
        sources_.push_back(
            {.port = &port,
             .queue = queue,
             .counters = &counters_.ports[static_cast<std::size_t>(queue.port)],
             .parser = {setup.links, queue.native, exceptions_, setup.ports.pools.front()->get()},
             .lossless = port.traits().input != port::Input::live});
        if (sleeper_) sleeper_->watch(port, queue.queue);
        if (queue.spread) sources_.back().rss.emplace(setup.inboxes, number_);
    }
}

void Worker::drop_waiting() {
    track_.drop_waiting_fragments();
    held_.drop_all();
}

void Worker::discard(const snapshot::Snapshot& snapshot) {
    adopt(snapshot);
    resolve_.discard(exceptions_);
    for (Source& source : sources_) {
        if (source.rss) source.rss->drop_unsent(exceptions_, Fate::shutdown);
    }
    for (ParsedPacket parsed; inbox_.pop({&parsed, 1}) == 1;) exceptions_.drop(parsed.frame, Fate::shutdown);
    drop_waiting();
    transmitter_.discard();
}

}  // namespace sluice::datapath

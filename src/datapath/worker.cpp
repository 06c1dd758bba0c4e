#include "sluice/datapath/worker.hpp"

#include <utility>

namespace sluice::datapath {

using packet::Fate;

// The first three functions are the path of a packet:
//
//   RX -> parse -> hash -> flow cache --hit--> verdicts, rewrite -> TX
//           |                  | miss              ^
//           |                  v                   |
//           +---bypass---> slow path: here, or on other lcores behind the miss queue

void Worker::run(snapshot::SnapshotRcu::Reader& reader, IdleBackoff backoff) {
    clock_.cycles = eal::cycles_now();
    while (phase_.load(std::memory_order_relaxed) != Phase::ending) {
        adopt(reader.refresh());
        bool busy = poll_rx_queues();
        busy |= poll_inbox();
        if (misses_) busy |= misses_->poll(!busy);
        direct_.poll(!busy);
        tracker_.poll();
        egress_.expire_held();
        busy |= transmitter_.flush();
        account_or_sleep(busy, backoff);
    }
}

bool Worker::poll(Source& source) {
    if (!receive(source)) return false;
    const bool saturated = adapts_ && !source.rss && bypass_->is_saturating(burst_.count);
    source.counters->rx.bytes.add(source.ingress.parse(burst_));
    const eal::Cycles began = saturated && bypass_->is_timed() ? flush_and_read_clock() : 0;
    const bool use_cache = has_cache_ && !(saturated && bypass_->skips_cache());
    if (source.rss) spread(source);
    if (use_cache) hasher_.hash(burst_, source.ingress.burst_flags());
    process({.use_cache = use_cache, .gather = saturated, .lossless = source.lossless});
    if (saturated && burst_.count != 0)
        bypass_->note_burst(bypass_->is_timed() ? flush_and_read_clock() - began : 0, burst_.count);
    return true;
}

void Worker::process(Mode mode) {
    for (std::size_t first = 0, count = 0; first < burst_.count; first += count) {
        count = admit(first, mode.lossless);
        if (tracker_.is_active()) {
            track(first, count, mode.use_cache);
        } else {
            egress_.apply_verdicts(
                burst_, results_,
                mode.use_cache ? look_up(first, count, mode.gather) : classify_all(first, count));
        }
    }
}

cache::BurstMask Worker::look_up(std::size_t first, std::size_t count, bool gather) {
    const cache::BurstMask all = first_packets(count) << first;
    const cache::BurstMask missed = find_in_cache(first, count);
    const cache::BurstMask hits = misses_ ? misses_->add(burst_, missed, all) : all & ~missed;
    counters_.hits.add(std::popcount(hits));
    if (misses_ || (gather && direct_.gather(burst_, missed))) return hits;
    direct_.answer(burst_, missed, results_);
    return all;
}

cache::BurstMask Worker::classify_all(std::size_t first, std::size_t count) {
    direct_.answer_uncached(burst_.packets().subspan(first, count), &results_[first]);
    const cache::BurstMask all = first_packets(count) << first;
    egress_.prefetch_counters(results_, all);
    count_uncached(first, count);
    return all;
}

void Worker::track(std::size_t first, std::size_t count, bool use_cache) {
    const cache::BurstMask all = first_packets(count) << first;
    if (!use_cache) {
        count_uncached(first, count);
        return egress_.apply_connections(burst_, {}, all);
    }
    const cache::BurstMask missed = find_in_cache(first, count);
    counters_.hits.add(std::popcount(all & ~missed));
    counters_.misses.add(std::popcount(missed));
    counters_.answered.add(std::popcount(missed));
    egress_.apply_connections(burst_, {results_.data(), all & ~missed}, all);
}

cache::BurstMask Worker::find_in_cache(std::size_t first, std::size_t count) {
    const cache::BurstMask missed =
        cache_->find(burst_.packets().subspan(first, count), clock_.flow_time, &results_[first]) << first;
    capture_.note_lookup(burst_, missed, eal::missed_flag);
    return missed;
}

void Worker::count_uncached(std::size_t first, std::size_t count) {
    capture_.note_lookup(burst_, first_packets(count) << first, eal::uncached_flag);
    if (has_cache_) {
        counters_.bypassed.add(count);
    } else {
        counters_.misses.add(count);
        counters_.answered.add(count);
    }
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
    if (has_cache_) hasher_.hash(burst_, flags);
    process({.use_cache = has_cache_, .lossless = lossless_});
    return true;
}

bool Worker::receive(Source& source) {
    burst_.count = source.port->receive(source.queue.queue, burst_.frames);
    if (burst_.count == 0) {
        source.ended = source.lossless && source.port->at_end();
        return false;
    }
    source.counters->rx.packets.add(burst_.count);
    if (capture_.is_active()) CaptureTap::note_port(burst_, source.queue.native);
    return true;
}

void Worker::spread(Source& source) {
    source.rss->take_others(burst_, tracker_.is_active());
    if (!source.rss->send() && !source.lossless)
        source.rss->drop_unsent(exceptions_, Fate::worker_queue_full);
}

std::size_t Worker::admit(std::size_t first, bool lossless) {
    const Arrival arrival = arrivals_.first_of({&burst_.frames[first], burst_.count - first}, clock_);
    if (misses_ && arrival.after_pause) misses_->drain();
    clock_.flow_time = arrival.time;
    // Any wait for room comes before the look-up. A verdict that came between a look-up and its miss joining
    // the queue would fill the cache, and let the flow's next packet overtake that miss.
    return misses_ ? misses_->make_room(arrival.count, lossless) : arrival.count;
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
    const cache::Spec& spec = snapshot.config->cache;
    const bool is_new_cache = std::exchange(epoch_, snapshot.epoch) != snapshot.epoch;
    const auto revisions = static_cast<std::uint64_t>(snapshot.revision) -
                           static_cast<std::uint64_t>(std::exchange(revision_, snapshot.revision));
    if (is_new_cache && bypass_) bypass_->restart();
    cache_ = state.cache.get();
    has_cache_ = misses_ || spec.policy != "none" || !spec.compare.empty();
    adapts_ = bypass_ && spec.policy == "adaptive";
    for (Source& source : sources_) {
        source.ingress.adopt(snapshot);
        source.port->set_gso_filter(source.queue.queue,
                                    (*snapshot.gso_filters)[static_cast<std::size_t>(source.queue.port)]);
    }
    hasher_.adopt(snapshot);
    capture_.adopt(snapshot);
    if (misses_) misses_->adopt(snapshot, *cache_);
    packet_rules_.adopt(snapshot, state);
    tracker_.adopt(snapshot, *cache_);
    if (!is_new_cache && revisions != 0)
        forget_verdicts(revisions == 1 ? *snapshot.route_changes : all_routes_);
    egress_.adopt(snapshot, state);
    direct_.adopt(snapshot, *cache_);
    // The tracker classifies in place, and nothing may overtake the misses that still wait.
    if (misses_ && tracker_.is_active()) misses_->drain();
}

void Worker::forget_verdicts(const route::Changes& changes) {
    if (tracker_.is_active()) return tracker_.forget_verdicts(changes);
    counters_.evicted.add(cache_->evict(changes));
}

Worker::Worker(const WorkerSetup& setup)
    : arrivals_(setup.arrivals),
      counters_(setup.counters),
      capture_(setup.number),
      sink_(setup.sink != nullptr ? *setup.sink : capture_),
      // NOLINTNEXTLINE(bugprone-throw-keyword-missing): it goes by the type's name
      exceptions_(counters_, setup.to_host, sink_),
      transmitter_({setup.ports.ports, setup.tx_rings, setup.number, setup.inboxes.size(), setup.tx_timeout},
                   counters_),
      packet_rules_(clock_, setup.log, counters_),
      tracker_(static_cast<conntrack::ThreadId>(setup.number), clock_, arrivals_, packet_rules_, exceptions_),
      egress_(clock_, exceptions_, transmitter_, sink_, capture_, setup.ports.pools.front()->get(),
              packet_rules_, tracker_),
      direct_(clock_, egress_, counters_),
      inbox_(setup.inboxes[setup.number]),
      phase_(setup.phase),
      number_(setup.number),
      lossless_(setup.lossless) {
    if (setup.slow_path != nullptr) {
        misses_.emplace(setup.miss_queue, *setup.slow_path, setup.phase, clock_, egress_, exceptions_,
                        counters_);
    } else if (setup.bypass) {
        bypass_.emplace(*setup.bypass);
    }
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
             .ingress = {setup.links, queue.native, exceptions_, setup.ports.pools.front()->get()},
             .lossless = port.traits().input != port::Input::live});
        if (sleeper_) sleeper_->watch(port, queue.queue);
        if (queue.spread) sources_.back().rss.emplace(setup.inboxes, number_);
    }
}

void Worker::drop_waiting() {
    tracker_.drop_waiting_fragments();
    egress_.drop_all_held();
}

void Worker::discard(const snapshot::Snapshot& snapshot) {
    adopt(snapshot);
    direct_.discard(exceptions_);
    for (Source& source : sources_) {
        if (source.rss) source.rss->drop_unsent(exceptions_, Fate::shutdown);
    }
    for (ParsedPacket parsed; inbox_.pop({&parsed, 1}) == 1;) exceptions_.drop(parsed.frame, Fate::shutdown);
    if (misses_) misses_->discard();
    drop_waiting();
    transmitter_.discard();
}

}  // namespace sluice::datapath

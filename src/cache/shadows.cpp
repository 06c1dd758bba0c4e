// A sampled shadow is the first few sets of the cache that its policy would have, fed with the flows that
// belong there. One heavy flow in or out of the sample would swing its hit rate, but hardly its misses. So a
// shadow's estimate is the real cache's misses, plus the difference between the two in the sample, scaled up.

#include "sluice/cache/shadows.hpp"

#include <algorithm>
#include <atomic>
#include <deque>
#include <mutex>

#include "sluice/cache/model.hpp"

namespace sluice::cache {
namespace {

constexpr std::size_t one_set_in = 32;
/// Without a real cache the estimate needs a larger sample, whose cost is small beside the slow path's.
constexpr std::size_t one_set_in_if_alone = 4;
constexpr std::size_t fewest_sampled_sets = 8;
constexpr std::size_t fewest_sampled_entries = 64;
/// Sampled packets are batched, so that the shadows' code and tables are fetched once for many.
constexpr std::size_t sample_batch = 128;
constexpr Time longest_sample_wait = std::chrono::milliseconds{1};

/// A count that one thread writes and any may read.
class SharedCount {
public:
    void set(std::int64_t value) { value_.store(value, std::memory_order_relaxed); }
    void add(std::int64_t more) { set(get() + more); }
    [[nodiscard]] std::int64_t get() const { return value_.load(std::memory_order_relaxed); }

private:
    std::atomic<std::int64_t> value_ = 0;
};

/// The flows of a cache's first `sets` sets, which are those whose Digest::position() is below `end`.
struct Sample {
    static constexpr std::uint64_t positions = std::uint64_t{1} << 32;

    std::uint32_t sets = 0;
    std::uint64_t end = 0;

    static Sample of(const Geometry& shape, std::size_t one_in) {
        if (shape.entries == 0) return {};
        const std::size_t all = shape.entries / shape.ways;
        const std::uint32_t sets =
            std::min(all, std::max({all / one_in, fewest_sampled_sets, fewest_sampled_entries / shape.ways}));
        return {sets, (sets * positions + all - 1) / all};
    }

    [[nodiscard]] bool has(packet::FlowHash hash) const { return Digest{hash}.position() < end; }
    [[nodiscard]] double share() const { return static_cast<double>(end) / positions; }
};

struct Shadow {
    std::string policy;
    Sample sample;
    std::unique_ptr<Model> model;
    std::int64_t real_fills = 0;  ///< Of the sample's flows.
    SharedCount excess;           ///< The model's misses less real_fills, as of its last run.
    mutable double reported = 0;
};

class ShadowedCache final : public FlowCache {
public:
    ShadowedCache(std::unique_ptr<FlowCache> real, const Spec& spec, Shadowing shadowing)
        : real_(std::move(real)),
          complete_(shadowing == Shadowing::complete),
          against_real_(!complete_ && spec.policy != "none") {
        const std::size_t one_in = complete_ ? 1 : against_real_ ? one_set_in : one_set_in_if_alone;
        Design design = Design::of(spec);
        for (const std::string& policy : spec.compare) {
            design.policy = policy;
            Shadow& shadow = shadows_.emplace_back();
            shadow.policy = policy;
            shadow.sample = Sample::of(geometry(design), one_in);
            shadow.model = make_partial_model(design, shadow.sample.sets);
            widest_.end = std::max(widest_.end, shadow.sample.end);
        }
    }

    BurstMask find(std::span<const packet::Summary> packets, Time now, Result* results) override {
        const BurstMask misses = real_->find(packets, now, results);
        lookups_.add(packets.size());
        if (against_real_) real_misses_.add(std::popcount(misses));
        for_each_packet(sampled(packets),
                        [&](std::size_t i) { seen_[seen_count_++] = lookup_of(packets[i], now); });
        if (complete_ || seen_count_ >= sample_batch || now - last_run_ >= longest_sample_wait)
            run_shadows(now);
        return misses;
    }

    void fill(std::span<const packet::Summary> packets, Time now, const Result* results) override {
        real_->fill(packets, now, results);
        if (!against_real_) return;
        for (const packet::Summary& packet : packets) {
            if (!widest_.has(packet.hash)) continue;
            for (Shadow& shadow : shadows_) shadow.real_fills += shadow.sample.has(packet.hash);
        }
    }

    std::size_t evict(const FlowFilter& filter) override { return real_->evict(filter); }

    [[nodiscard]] std::vector<ShadowCount> shadow_counts() const override {
        const std::lock_guard readers{readers_};
        std::vector<ShadowCount> counts;
        const auto real_misses = static_cast<double>(real_misses_.get());
        const auto lookups = static_cast<std::uint64_t>(lookups_.get());
        for (const Shadow& shadow : shadows_) {
            const double share = shadow.sample.share();
            const double misses = share == 0 ? lookups : real_misses + shadow.excess.get() / share;
            // An estimate may dip, but a counter must not.
            shadow.reported = std::clamp<double>(misses, shadow.reported, lookups);
            counts.push_back({shadow.policy, lookups, shadow.reported});
        }
        return counts;
    }

private:
    /// A shadow has no mirror, but a second hash tells apart the flows that share the first.
    static Lookup lookup_of(const packet::Summary& packet, Time now) {
        return {Access::of(packet, now),
                FlowId{static_cast<std::uint32_t>(packet::keyed_hash(packet.key, 1))}};
    }

    [[nodiscard]] BurstMask sampled(std::span<const packet::Summary> packets) const {
        BurstMask mask = 0;
        const Sample widest = widest_;
#pragma GCC unroll 8
        for (std::size_t i = packets.size(); i-- != 0;) mask = mask * 2 + widest.has(packets[i].hash);
        return mask;
    }

    std::span<const Lookup> seen_in(Sample sample) {
        const std::span seen{seen_.data(), seen_count_};
        if (sample.end == widest_.end) return seen;
        const auto in_sample = [&](const Lookup& lookup) { return sample.has(lookup.access.hash); };
        return {scratch_.begin(), std::copy_if(seen.begin(), seen.end(), scratch_.begin(), in_sample)};
    }

    void run_shadows(Time now) {
        for (Shadow& shadow : shadows_) {
            shadow.model->run(seen_in(shadow.sample), nullptr);
            shadow.excess.set(static_cast<std::int64_t>(shadow.model->tally().misses) - shadow.real_fills);
        }
        seen_count_ = 0;
        last_run_ = now;
    }

    std::unique_ptr<FlowCache> real_;
    bool complete_;
    bool against_real_;  ///< Without a real cache, every packet misses, and that says nothing of a shadow.
    Sample widest_;
    SharedCount lookups_;
    SharedCount real_misses_;
    Time last_run_{};
    std::size_t seen_count_ = 0;
    std::deque<Shadow> shadows_;
    std::array<Lookup, sample_batch + max_burst> seen_;
    std::array<Lookup, sample_batch + max_burst> scratch_;
    mutable std::mutex readers_;  ///< Guards each Shadow's `reported`. The worker never takes it.
};

}  // namespace

std::unique_ptr<FlowCache> with_shadows(std::unique_ptr<FlowCache> real, const Spec& spec,
                                        Shadowing shadowing) {
    return std::make_unique<ShadowedCache>(std::move(real), spec, shadowing);
}

}  // namespace sluice::cache

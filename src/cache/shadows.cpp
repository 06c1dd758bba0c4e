// A sampled shadow is the first few sets of the cache that its policy would have, fed with the flows that
// belong there. One heavy flow in or out of the sample would swing its hit rate, but hardly its misses, so
// it is the misses that are scaled up: by how the real cache's misses divide between the sample and the rest.

#include "sluice/cache/shadows.hpp"

#include <algorithm>
#include <atomic>
#include <deque>

#include "sluice/cache/model.hpp"

namespace sluice::cache {
namespace {

constexpr std::size_t one_set_in = 32;
constexpr std::size_t fewest_sampled_entries = 64;
/// Sampled packets wait for company, so that the shadows' code and tables are fetched once for many.
constexpr std::size_t sample_batch = 128;
constexpr Time longest_sample_wait = std::chrono::milliseconds{1};

/// A count that one thread writes and any may read.
class Published {
public:
    void set(std::uint64_t value) { value_.store(value, std::memory_order_relaxed); }
    void add(std::uint64_t more) { set(get() + more); }
    [[nodiscard]] std::uint64_t get() const { return value_.load(std::memory_order_relaxed); }

private:
    std::atomic<std::uint64_t> value_ = 0;
};

/// The flows of the first `sets` of `all_sets` sets.
struct Sample {
    std::uint32_t sets = 0;
    std::uint32_t all_sets = 1;

    static Sample of(const Geometry& shape, Shadowing shadowing) {
        if (shape.entries == 0) return {};
        const std::uint32_t all = shape.entries / shape.ways;
        const std::size_t wanted = std::max(shape.entries / one_set_in, fewest_sampled_entries);
        const std::uint32_t sets = (wanted + shape.ways - 1) / shape.ways;
        return {shadowing == Shadowing::complete ? all : std::min(sets, all), all};
    }

    [[nodiscard]] bool has(packet::FlowHash hash) const { return Digest{hash}.set(all_sets) < sets; }
    [[nodiscard]] double share() const { return static_cast<double>(sets) / all_sets; }
};

struct Shadow {
    std::string policy;
    Sample sample;
    std::unique_ptr<Model> model;
    Published misses;
    Published real_misses;  ///< Of the sample's flows.
};

class ShadowedCache final : public FlowCache {
public:
    ShadowedCache(std::unique_ptr<FlowCache> real, const Spec& spec, Shadowing shadowing)
        : real_(std::move(real)), has_real_(spec.policy != "none"), eager_(shadowing == Shadowing::complete) {
        Design design = Design::of(spec);
        for (const std::string& policy : spec.compare) {
            design.policy = policy;
            Shadow& shadow = shadows_.emplace_back();
            shadow.policy = policy;
            shadow.sample = Sample::of(geometry(design), shadowing);
            shadow.model = make_partial_model(design, shadow.sample.sets);
            if (shadow.sample.share() > widest_.share()) widest_ = shadow.sample;
        }
    }

    BurstMask find(std::span<const packet::Summary> packets, Time now, Result* results) override {
        lookups_.add(packets.size());
        for (BurstMask left = sampled(packets); left != 0; left &= left - 1)
            seen_[seen_count_++] = lookup_of(packets[std::countr_zero(left)], now);
        if (eager_ || seen_count_ >= sample_batch || now - last_run_ >= longest_sample_wait) run_shadows(now);
        return real_->find(packets, now, results);
    }

    void fill(std::span<const packet::Summary> packets, Time now, const Result* results) override {
        real_->fill(packets, now, results);
        if (!has_real_ || eager_) return;
        real_misses_.add(packets.size());
        for (const packet::Summary& packet : packets) {
            if (!widest_.has(packet.hash)) continue;
            for (Shadow& shadow : shadows_) shadow.real_misses.add(shadow.sample.has(packet.hash));
        }
    }

    [[nodiscard]] std::vector<ShadowCount> shadow_counts() const override {
        std::vector<ShadowCount> counts;
        for (const Shadow& shadow : shadows_) {
            const double misses = estimate_misses(shadow);
            const std::uint64_t lookups = lookups_.get();
            counts.push_back({shadow.policy, lookups, std::min<double>(misses, lookups)});
        }
        return counts;
    }

private:
    /// A shadow has no mirror, but a fold of the key tells apart the flows that share a hash.
    static Lookup lookup_of(const packet::Summary& packet, Time now) {
        return {Access::of(packet, now),
                FlowId{static_cast<std::uint32_t>(packet::keyed_hash(packet.key, 1))}};
    }

    [[nodiscard]] BurstMask sampled(std::span<const packet::Summary> packets) const {
        BurstMask mask = 0;
        for (std::size_t i = packets.size(); i-- != 0;) mask = mask * 2 + widest_.has(packets[i].hash);
        return mask;
    }

    void run_shadows(Time now) {
        for (Shadow& shadow : shadows_) {
            std::size_t count = 0;
            for (const Lookup& lookup : std::span{seen_}.first(seen_count_)) {
                scratch_[count] = lookup;
                count += shadow.sample.has(lookup.access.hash);
            }
            shadow.model->run(std::span{scratch_}.first(count), nullptr);
            shadow.misses.set(shadow.model->tally().misses);
        }
        seen_count_ = 0;
        last_run_ = now;
    }

    [[nodiscard]] double estimate_misses(const Shadow& shadow) const {
        const double share = shadow.sample.share();
        if (share == 0) return lookups_.get();
        const double misses = shadow.misses.get();
        if (share == 1 || !has_real_) return misses / share;
        // The added miss makes an empty sample read as the real cache does.
        return real_misses_.get() * (misses + 1) / (shadow.real_misses.get() + 1);
    }

    std::unique_ptr<FlowCache> real_;
    bool has_real_;
    bool eager_;
    Sample widest_;
    Published lookups_;
    Published real_misses_;
    Time last_run_{};
    std::size_t seen_count_ = 0;
    std::deque<Shadow> shadows_;
    std::array<Lookup, sample_batch + max_burst> seen_;
    std::array<Lookup, sample_batch + max_burst> scratch_;
};

}  // namespace

std::unique_ptr<FlowCache> with_shadows(std::unique_ptr<FlowCache> real, const Spec& spec,
                                        Shadowing shadowing) {
    return std::make_unique<ShadowedCache>(std::move(real), spec, shadowing);
}

}  // namespace sluice::cache

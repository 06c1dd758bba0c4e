#include "sluice/cache/model.hpp"

#include <algorithm>

#include "sluice/cache/bloom_model.hpp"
#include "sluice/cache/policies.hpp"
#include "sluice/cache/stores.hpp"
#include "sluice/cache/table.hpp"
#include "sluice/cache/xy_classifier.hpp"

namespace sluice::cache {
namespace {

/// The X/Y classifier on every entry, as an observer: no policy sees it.
class SwitchedPaths {
public:
    explicit SwitchedPaths(std::size_t entries) : paths_(entries) {}

    void open(Slot slot, Time now) {
        if (!paths_.empty()) paths_[slot] = {now, 1};
    }

    void count(Slot slot, Time now, Tally& tally) {
        if (paths_.empty()) return;
        Path& path = paths_[slot];
        const bool was_switching = xy::switching(path.count);
        path.count = xy::count_packet(path.count, path.window, now);
        tally.switched_packets += was_switching;
        tally.setups += !was_switching && xy::switching(path.count);
    }

private:
    struct Path {
        Time window;
        unsigned count;
    };
    std::vector<Path> paths_;
};

/// The bits of a 32-bit tag that a store keeps, and the lowest, which marks a way in use.
std::uint32_t tag_mask(const Design& design) {
    unsigned bits = 32;
    if (design.store == StoreKind::verified) bits = 8 * sizeof(Mirror::Tag) - 1;
    if (design.store == StoreKind::digest) bits = design.digest_bits;
    return ~std::uint32_t{0} << (32 - bits) | 1;
}

template <Policy P, unsigned Ways>
class TableModel final : public Model {
public:
    TableModel(const Design& design, const PolicySetup& setup, std::uint32_t all_sets)
        : table_(setup),
          flows_(setup.entries),
          paths_(design.label_switching ? setup.entries : 0),
          all_sets_(all_sets),
          tag_mask_(tag_mask(design)),
          trusts_tags_(design.store == StoreKind::digest),
          guards_syn_(trusts_tags_ && design.syn_guard),
          has_mirror_(design.store == StoreKind::verified) {}

    [[gnu::flatten]] void run(std::span<const Lookup> lookups, Outcome* outcomes) override {
        for (const Lookup& lookup : lookups) {
            const Outcome outcome = find(lookup);
            if (outcome == Outcome::miss) fill(lookup);
            if (outcomes != nullptr) *outcomes++ = outcome;
        }
    }

    Outcome find(const Lookup& lookup) override {
        const Home home = home_of(lookup);
        const Way way = table_.tags().match_if(home, [&](Slot slot) {
            if (has_mirror_)
                tally_.mirror_bytes_read += Mirror::head_bytes + lookup.access.ipv6 * Mirror::tail_bytes;
            return answers(slot, lookup);
        });
        if (way == table_.tags().ways() || (guards_syn_ && lookup.access.syn())) {
            ++tally_.misses;
            return Outcome::miss;
        }
        ++tally_.hits;
        table_.hit(home.first, way, lookup.access);
        paths_.count(home.first + way, lookup.access.time, tally_);
        if (flows_[home.first + way] == lookup.flow) return Outcome::hit;
        ++tally_.false_hits;
        return Outcome::false_hit;
    }

    void fill(const Lookup& lookup) override {
        const Home home = home_of(lookup);
        const Way way = table_.tags().match_if(home, [&](Slot slot) { return answers(slot, lookup); });
        const bool absent = way == table_.tags().ways();
        if (absent) table_.note_miss();
        const auto slot = absent ? table_.admit(home, lookup.access) : home.first + way;
        if (!slot) return;
        flows_[*slot] = lookup.flow;
        paths_.open(*slot, lookup.access.time);
    }

    [[nodiscard]] Tally tally() const override {
        Tally all = tally_;
        if constexpr (requires { table_.policy().trades(); }) all.trades = table_.policy().trades();
        return all;
    }

private:
    [[nodiscard]] Home home_of(const Lookup& lookup) const {
        const Home home = table_.tags().home(lookup.access.hash, all_sets_);
        return {home.first, home.tag & tag_mask_};
    }

    [[nodiscard]] bool answers(Slot slot, const Lookup& lookup) const {
        return trusts_tags_ || flows_[slot] == lookup.flow;
    }

    Table<P, std::uint32_t, Ways> table_;
    std::vector<FlowId> flows_;
    SwitchedPaths paths_;
    Tally tally_;
    std::uint32_t all_sets_;
    std::uint32_t tag_mask_;
    bool trusts_tags_;
    bool guards_syn_;
    bool has_mirror_;
};

class NoModel final : public Model {
public:
    void run(std::span<const Lookup> lookups, Outcome* outcomes) override {
        misses_ += lookups.size();
        if (outcomes != nullptr) std::fill_n(outcomes, lookups.size(), Outcome::miss);
    }
    Outcome find(const Lookup& /*lookup*/) override {
        ++misses_;
        return Outcome::miss;
    }
    void fill(const Lookup& /*lookup*/) override {}
    [[nodiscard]] Tally tally() const override { return {.misses = misses_}; }

private:
    std::uint64_t misses_ = 0;
};

template <Policy P>
std::unique_ptr<Model> make_table_model(const Design& design, const PolicySetup& setup, std::uint32_t sets) {
    if (setup.ways == P::own_ways) return std::make_unique<TableModel<P, P::own_ways>>(design, setup, sets);
    return std::make_unique<TableModel<P, any_ways>>(design, setup, sets);
}

}  // namespace

std::unique_ptr<Model> make_partial_model(const Design& design, std::uint32_t sets) {
    const Geometry shape = geometry(design);
    std::unique_ptr<Model> model = std::make_unique<NoModel>();
    for_each_policy([&]<class P>(const Listed<P>& line) {
        if (line.name != design.policy) return;
        const std::uint32_t all_sets = shape.entries / shape.ways;
        const PolicySetup setup{std::size_t{std::min(sets, all_sets)} * shape.ways, shape.ways,
                                line.parameter};
        model = make_table_model<P>(design, setup, all_sets);
    });
    return model;
}

std::unique_ptr<Model> make_model(const Design& design) {
    return is_bloom(design.store) ? make_bloom_model(design) : make_partial_model(design, max_entries);
}

}  // namespace sluice::cache

#include "sluice/lab/sizing.hpp"

#include <fmt/core.h>

#include "sluice/cache/design.hpp"
#include "sluice/cache/dimension.hpp"
#include "sluice/lab/text_table.hpp"
#include "sluice/text/input_error.hpp"

namespace sluice::lab {
namespace {

constexpr unsigned ipv4_key_bits = 8 * cache::five_tuple_bytes(packet::Family::ipv4);
constexpr unsigned ipv6_key_bits = 8 * cache::five_tuple_bytes(packet::Family::ipv6);

/// Whole sets of entries that each hold a tag or key, and a result.
SizedStore packed_store(std::string_view name, std::string_view tag, unsigned tag_bits,
                        const Budget& budget) {
    const std::size_t entries =
        budget.entries ? *budget.entries / budget.ways * budget.ways
                       : cache::digest_entries(budget.bytes, budget.ways, tag_bits, budget.result_bits);
    return {name, fmt::format("{}-bit {}", tag_bits, tag), entries,
            (entries * (tag_bits + budget.result_bits) + 7) / 8};
}

SizedStore digest_store(std::string_view name, std::string_view tag, unsigned tag_bits,
                        const Budget& budget) {
    SizedStore store = packed_store(name, tag, tag_bits, budget);
    store.error = cache::digest_error(budget.ways, tag_bits);
    return store;
}

/// Bits of the hash choose the set, so the sets are a power of two.
SizedStore one_hash_store(const Budget& budget) {
    const auto bytes = [&](std::size_t entries) {
        return cache::one_hash_bytes(entries, budget.ways, budget.result_bits);
    };
    const auto fits = [&](std::size_t entries) {
        return budget.entries ? entries <= *budget.entries : bytes(entries) <= budget.bytes;
    };
    constexpr std::size_t most_sets = std::size_t{1} << 31;
    std::size_t entries = 0;
    for (std::size_t sets = 1; sets <= most_sets && fits(sets * budget.ways); sets *= 2)
        entries = sets * budget.ways;
    const unsigned tag_bits = cache::one_hash_digest_bits(entries, budget.ways);
    return {"one-hash", fmt::format("{}-bit digest, the rest of one 32-bit hash", tag_bits), entries,
            bytes(entries), cache::digest_error(budget.ways, tag_bits)};
}

/// Adds a store as the simulator would build it, if it can.
void add_simulated(Sizing& sizing, cache::StoreKind kind, const std::string& description) {
    const Budget& budget = sizing.budget;
    try {
        const cache::Geometry shape = cache::geometry(cache::Design{.store = kind,
                                                                    .bytes = budget.bytes,
                                                                    .entries = budget.entries,
                                                                    .ways = budget.ways,
                                                                    .bloom_error = budget.error});
        const std::string mirror = shape.mirror_bytes == 0
                                       ? ""
                                       : fmt::format(", plus a {}-byte mirror", grouped(shape.mirror_bytes));
        sizing.stores.push_back({cache::store_names[static_cast<std::size_t>(kind)], description + mirror,
                                 shape.entries, shape.bytes, shape.false_hit_rate});
    } catch (const std::invalid_argument&) {
        return;  // The other stores are still worth showing.
    }
}

}  // namespace

Sizing size_stores(const Budget& budget) {
    const unsigned bits = cache::digest_bits_for(budget.ways, budget.error);
    Budget keys_alone = budget;
    keys_alone.ways = 1;
    keys_alone.result_bits = 0;
    Sizing sizing{.budget = budget,
                  .digest_bits = bits,
                  .bloom_probes = cache::bloom_probes(budget.error),
                  .digest_logic_bits = cache::way_logic_bits(budget.ways, bits, budget.result_bits),
                  .exact_logic_bits = cache::way_logic_bits(budget.ways, ipv4_key_bits, budget.result_bits),
                  .stores = {digest_store("digest", "digest, and a separate hash for the set", bits, budget),
                             one_hash_store(budget), packed_store("exact-ipv4", "key", ipv4_key_bits, budget),
                             packed_store("exact-ipv6", "key", ipv6_key_bits, budget)}};
    sizing.sets = sizing.stores.front().entries / budget.ways;
    if (sizing.sets == 0) {
        throw InputError(
            fmt::format("that is less than one set of {} ways; give more room or fewer ways", budget.ways));
    }
    add_simulated(sizing, cache::StoreKind::bloom, fmt::format("{} probes, one result", sizing.bloom_probes));
    add_simulated(sizing, cache::StoreKind::bloom_double, "two such filters, taking turns");
    sizing.stores.push_back(
        packed_store("digests-alone", "digest, with no results or sets", bits, keys_alone));
    sizing.stores.back().error = sizing.stores.front().error;
    sizing.stores.push_back(packed_store("ipv4-keys-alone", "key, likewise", ipv4_key_bits, keys_alone));
    sizing.stores.push_back(packed_store("ipv6-keys-alone", "key, likewise", ipv6_key_bits, keys_alone));
    add_simulated(sizing, cache::StoreKind::verified, "the router's");
    return sizing;
}

std::string text_summary(const Sizing& sizing) {
    const Budget& budget = sizing.budget;
    TextTable table{{"store", "", "entries", "bytes", "false hits"}, 2};
    for (const SizedStore& store : sizing.stores) {
        table.rows.push_back({std::string{store.name}, store.description, std::to_string(store.entries),
                              std::to_string(store.bytes),
                              store.error == 0 ? "none" : fmt::format("{:.2g}", store.error)});
    }
    return fmt::format(
        "With {} ways, a false-hit rate of at most {:g} takes {}-bit digests.\n"
        "With {}-bit results, that is {} entries in {} sets.\n\n{}\n"
        "In hardware, the ways would cost about {:g} bits of extra logic with digests, and {:g} with IPv4 "
        "keys.\n",
        budget.ways, budget.error, sizing.digest_bits, budget.result_bits, sizing.stores.front().entries,
        sizing.sets, to_text(table), sizing.digest_logic_bits, sizing.exact_logic_bits);
}

}  // namespace sluice::lab

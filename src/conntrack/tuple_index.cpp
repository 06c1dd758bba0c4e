#include "sluice/conntrack/tuple_index.hpp"

namespace sluice::conntrack {

std::optional<std::size_t> TupleIndex::replace(Hash hash, std::uint32_t from, std::uint32_t to) {
    for (std::size_t passed = 0; passed < max_probes; ++passed) {
        Bucket& bucket = buckets_[home(hash) + passed];
        for (unsigned left = bucket.with_tag(from >> ref_bits); left != 0; left &= left - 1) {
            if (std::uint32_t held = from;
                bucket.slots[std::countr_zero(left)].compare_exchange_strong(held, to))
                return passed;
        }
    }
    return std::nullopt;
}

bool TupleIndex::insert(Hash hash, TupleRef ref) {
    const std::optional<std::size_t> passed = replace(hash, 0, slot_for(hash, ref));
    for (std::size_t at = 0; at < passed.value_or(0); ++at) ++buckets_[home(hash) + at].overflow_count;
    return passed.has_value();
}

void TupleIndex::erase(Hash hash, TupleRef ref) {
    const std::size_t passed = replace(hash, slot_for(hash, ref), 0).value_or(0);
    for (std::size_t at = 0; at < passed; ++at) --buckets_[home(hash) + at].overflow_count;
}

}  // namespace sluice::conntrack

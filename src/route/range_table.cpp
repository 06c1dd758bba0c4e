// A small routing table as the sorted starts of the address ranges that its prefixes cut the space into.
// The first byte of an address picks the ranges to search, and that is most often just one.

#include <array>
#include <map>

#include "sluice/route/prefix_table.hpp"

namespace sluice::route {
namespace {

/// `Word` holds an address of the family.
template <class Word>
class RangeTable final : public PrefixTable {
public:
    explicit RangeTable(std::span<const PrefixValue> sorted) {
        // Each prefix comes after those that cover it, so it cuts a piece out of one range.
        std::map<AddressBits, std::uint32_t> ranges{{0, 0}};
        for (const PrefixValue& entry : sorted) {
            const AddressBits end = entry.prefix.last() + 1;
            if (end != 0) ranges.emplace(end, std::prev(ranges.upper_bound(end))->second);
            ranges[entry.prefix.first] = entry.value;
        }
        for (const auto& [start, value] : ranges) {
            starts_.push_back(static_cast<Word>(start >> (128 - bits)));
            values_.push_back(value);
        }
        const Slice all{0, static_cast<std::uint16_t>(starts_.size())};
        for (unsigned byte = 0; byte < slices_.size(); ++byte) {
            const Word low = static_cast<Word>(byte) << (bits - 8);
            const unsigned first = search(all, low);
            const unsigned last = search(all, low | static_cast<Word>(~Word{}) >> 8);
            slices_[byte] = {static_cast<std::uint16_t>(first), static_cast<std::uint16_t>(last - first + 1)};
        }
    }

    void find(std::span<const packet::Summary> packets, std::uint32_t* values) const override {
        for (std::size_t i = 0; i < packets.size(); ++i) {
            const packet::FlowKey& key = packets[i].key;
            if constexpr (bits == 32)
                values[i] = value_of(packet::load_be32(&key.dst_head));
            else if (key.has(packet::FlowKey::ipv6))
                values[i] = value_of(bits_of(key.dst()));
        }
    }

private:
    static constexpr unsigned bits = sizeof(Word) * 8;
    static_assert(2 * small_size < UINT16_MAX);

    struct Slice {
        std::uint16_t first;
        std::uint16_t count;
    };

    [[nodiscard]] std::uint32_t value_of(Word address) const {
        return values_[search(slices_[static_cast<std::size_t>(address >> (bits - 8))], address)];
    }

    /// The last range of the slice that starts at or before the address.
    [[nodiscard]] unsigned search(Slice slice, Word address) const {
        unsigned first = slice.first;
        for (unsigned count = slice.count; count > 1; count -= count / 2)
            first += starts_[first + count / 2] <= address ? count / 2 : 0;
        return first;
    }

    std::array<Slice, 256> slices_{};
    std::vector<Word> starts_;
    std::vector<std::uint32_t> values_;
};

}  // namespace

std::unique_ptr<const PrefixTable> make_range_table(packet::Family family,
                                                    std::span<const PrefixValue> sorted) {
    if (family == packet::Family::ipv4) return std::make_unique<RangeTable<std::uint32_t>>(sorted);
    return std::make_unique<RangeTable<AddressBits>>(sorted);
}

}  // namespace sluice::route

#include "sluice/lab/reuse.hpp"

#include <array>
#include <bit>

namespace sluice::lab {
namespace {

/// One bit for each recent packet, set while it is the latest of its key. The keys used between two packets
/// are then the bits set between them.
class LatestUses {
public:
    void mark(PacketNumber packet) { word(packet) |= bit(packet); }
    void clear(PacketNumber packet) { word(packet) &= ~bit(packet); }

    /// From `first` up to but not including `last`.
    unsigned count(PacketNumber first, PacketNumber last) {
        int marks =
            std::popcount(word(last) & (bit(last) - 1)) - std::popcount(word(first) & (bit(first) - 1));
        for (PacketNumber at = first / 64; at < last / 64; ++at) marks += std::popcount(word(at * 64));
        return marks;
    }

private:
    static std::uint64_t bit(PacketNumber packet) { return std::uint64_t{1} << packet % 64; }
    std::uint64_t& word(PacketNumber packet) { return ring_[packet / 64 % ring_.size()]; }

    std::array<std::uint64_t, std::bit_ceil(reuse_window / 64 + 2)> ring_{};
};

}  // namespace

Reuse find_reuse(const ParsedTrace& trace) {
    const auto count = static_cast<PacketNumber>(trace.packets.size());
    Reuse reuse{std::vector<PacketNumber>(count, never), std::vector<std::uint16_t>(count, Reuse::cold)};
    std::vector<PacketNumber> last_use(trace.keys.size(), never);
    LatestUses latest;
    for (PacketNumber now = 0; now < count; ++now) {
        const PacketNumber before = last_use[trace.packets[now].key];
        last_use[trace.packets[now].key] = now;
        latest.mark(now);
        if (before == never) continue;
        reuse.next_use[before] = now;
        if (now - before > reuse_window) continue;
        latest.clear(before);
        reuse.depth[now] = latest.count(before, now);
    }
    return reuse;
}

}  // namespace sluice::lab

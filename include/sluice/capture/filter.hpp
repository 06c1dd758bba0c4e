#pragma once

#include <array>
#include <string>
#include <vector>

#include "sluice/cache/burst_mask.hpp"
#include "sluice/eal/mbuf.hpp"

namespace sluice::capture {

/// A filter in tcpdump's language. Any thread may use it, and only the constructor allocates.
class Filter {
public:
    /// Whether the frames that it will see have a VLAN tag.
    enum class Tagged : std::uint8_t { none, some, all };
    /// candidates() reads no further into a frame.
    static constexpr std::size_t reach = 320;
    using Frames = std::array<const std::uint8_t*, cache::max_burst>;

    /// An empty expression matches every frame. An expression without the word `vlan` skips a frame's tag.
    /// Throws InputError.
    explicit Filter(const std::string& expression, Tagged tagged = Tagged::none);

    /// libpcap's answer for a frame of `length` bytes that begins with `start`.
    [[nodiscard]] bool matches(packet::Bytes start, std::uint32_t length) const;
    [[nodiscard]] bool matches(const rte_mbuf* frame) const {
        return matches({eal::data_of(frame), frame->data_len}, frame->pkt_len);
    }

    /// A fast prefilter for matches(): returns the frames of `mask` that may match. It runs the common BPF
    /// instructions over the whole burst, and keeps any frame that reaches an instruction it does not
    /// support. Each frame's buffer must have `reach` readable bytes.
    [[nodiscard]] cache::BurstMask candidates(const Frames& starts, cache::BurstMask mask) const;
    [[nodiscard]] cache::BurstMask candidates(rte_mbuf* const* frames, cache::BurstMask mask) const;

private:
    /// As libpcap's bpf_insn.
    struct Instruction {
        std::uint16_t code;
        std::uint8_t if_true, if_false;
        std::uint32_t k;
    };
    std::vector<Instruction> program_;
};

}  // namespace sluice::capture

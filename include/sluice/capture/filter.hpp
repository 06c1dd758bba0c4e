#pragma once

#include <string>
#include <vector>

#include "sluice/cache/burst_mask.hpp"
#include "sluice/eal/mbuf.hpp"

namespace sluice::capture {

/// A filter in tcpdump's language. Any thread may use it, and only the constructor allocates.
class Filter {
public:
    /// An empty one matches all. Throws InputError.
    explicit Filter(const std::string& expression);

    /// libpcap's answer, from the frame's first mbuf.
    [[nodiscard]] bool matches(const rte_mbuf* frame) const;

    /// Those in `mask` that may match. It runs each common instruction over the whole burst, which is much
    /// faster than matches(), and keeps any frame that gets to another.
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

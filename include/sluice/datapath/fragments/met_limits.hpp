#pragma once

#include <algorithm>
#include <array>

#include "sluice/rules/limiter.hpp"

namespace sluice::datapath {

/// How a first fragment fared at the limits on its way through the rules. Its later fragments fare the same.
class MetLimits {
public:
    void add(const rules::Limiter& limiter, bool is_within) {
        if (is_within) {
            has_paid_bytes_ |= limiter.rate().unit == config::Rate::Unit::bytes;
        } else if (count_ < exceeded_.size()) {
            exceeded_[count_++] = &limiter;
        }
    }

    /// Whether a limit in bytes has charged for the first fragment, and must charge for the later ones.
    [[nodiscard]] bool has_paid_bytes() const { return has_paid_bytes_; }
    /// It knows the first four limits that the fragment exceeded.
    [[nodiscard]] bool has_exceeded(const rules::Limiter& limiter) const {
        return std::ranges::count(exceeded_, &limiter) != 0;
    }

private:
    /// These are only compared, since a reload may have freed them. A rule that stays keeps its limiter.
    std::array<const rules::Limiter*, 4> exceeded_{};
    std::uint8_t count_ = 0;
    bool has_paid_bytes_ = false;
};

}  // namespace sluice::datapath

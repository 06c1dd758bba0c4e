#pragma once

#include <array>
#include <span>
#include <vector>

#include "sluice/config/config.hpp"

namespace sluice::classify {

/// A bit for each field in which a packet may differ from its flow's typical one, and then get another
/// verdict.
using Guard = std::uint8_t;

/// Lets the cache serve rules on what differs within a flow.
///
/// A flow is classified for its typical packet, and its checklist's Guard has a bit for each such field that
/// a rule on its way tested. A packet trips that bit if any rule tells its value from the typical one. Only
/// then is it classified for itself.
class Guards {
public:
    /// Every packet trips it. It is for a flow whose checklist could not be stored.
    static constexpr Guard always = 0x80;

    explicit Guards(std::span<const config::Rule> rules);

    /// The bits of the fields that a rule tests.
    static Guard of(const config::Rule& rule);
    /// All but the bits of the fields that a flow's packets lack.
    static Guard possible_for(const packet::FlowKey& key);

    /// Whether tripped_by() looks at anything but the TCP flags and the length, which a Summary has.
    [[nodiscard]] bool needs_ip_header() const { return needs_ip_header_; }

    /// It needs no ICMP type or code: those always trip.
    [[nodiscard]] Guard tripped_by(const config::Details& details) const {
        Guard tripped = by_any_;
        for_each_field([&](const auto& field, unsigned bit) {
            if (field.needs != config::Needs::icmp)
                tripped |= by_value_[bit][static_cast<std::size_t>(details.*field.detail)];
        });
        return tripped;
    }

private:
    static constexpr unsigned field_bits = 7;

    /// Visits each field that differs within a flow, with the number of its bit.
    template <std::size_t Row = 0, unsigned Bit = 0>
    static void for_each_field(auto visit) {
        if constexpr (Row < config::match_field_count) {
            constexpr bool differs = std::get<Row>(config::match_fields).source == config::Source::packet;
            static_assert(Bit + differs <= field_bits);
            if constexpr (differs) visit(std::get<Row>(config::match_fields), Bit);
            for_each_field<Row + 1, Bit + differs>(visit);
        }
    }

    std::array<std::vector<Guard>, field_bits> by_value_;
    Guard by_any_ = always;
    bool needs_ip_header_ = false;
};

}  // namespace sluice::classify

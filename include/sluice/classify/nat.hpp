#pragma once

#include "sluice/classify/rule_set.hpp"
#include "sluice/classify/tables.hpp"

namespace sluice::classify {

/// The source that `nat` gives a new connection.
struct SourceChoice {
    const config::Rule* entry = nullptr;     ///< The `snat` entry that matched, if any.
    packet::IpAddress address;               ///< The packet's own source, if it keeps that.
    std::optional<config::PortRange> ports;  ///< The range that its source port must lie in.
    bool masquerades = false;
    bool lacks_address = false;  ///< It is to masquerade, and the interface has no address of its family.
};

/// A config's `nat`, compiled. Each call takes at most cache::max_burst packets, and never allocates.
class Nat {
public:
    Nat(const config::Config& config, eal::Heap heap, const Nat* previous);

    /// Rewrites the destination in the key of each packet in `mask`, and returns the packets that this
    /// changed. Unless `entries` is null, entries[i] is set where a `dnat` entry matches.
    cache::BurstMask translate_destinations(const Tables& tables, std::span<packet::Summary> packets,
                                            cache::BurstMask mask, const config::Rule** entries) const;
    /// Sets choices[i] for each packet in `mask`. Only a packet whose verdict forwards is translated.
    /// `routed` are the packets after translate_destinations(), and `arrived` the same before it.
    void choose_sources(const Tables& tables, std::span<const packet::Summary> routed, cache::BurstMask mask,
                        const packet::Summary* arrived, const Verdict* verdicts, SourceChoice* choices) const;

private:
    struct List {
        List(const config::NatList& entries, eal::Heap heap, const List* previous);

        RuleSet rules;
        std::vector<config::Translation> translations;
    };

    List dnat_, snat_;
};

}  // namespace sluice::classify

#pragma once

#include "sluice/classify/rule_set.hpp"
#include "sluice/classify/tables.hpp"

namespace sluice::classify {

/// What `nat` does to a new connection's first packet.
struct NatChoice {
    const config::Rule* dnat = nullptr;  ///< The entries that matched, if any.
    const config::Rule* snat = nullptr;
    packet::IpAddress source;  ///< The packet's own, if it keeps that.
    bool masquerades = false;
    bool lacks_address = false;  ///< It is to masquerade, and the interface has no address of its family.
};

/// A config's `nat`, compiled. Each call takes at most cache::max_burst packets, and never allocates.
class Nat {
public:
    Nat(const config::Config& config, eal::Heap heap, const Nat* previous);

    /// Starts each packet's choice, and rewrites the destination in its key.
    void translate_destinations(const Tables& tables, std::span<packet::Summary> packets,
                                NatChoice* choices) const;
    /// Completes the choices of the packets that are forwarded. `arrived` are their keys from before.
    void choose_sources(const Tables& tables, std::span<const packet::Summary> packets,
                        const packet::FlowKey* arrived, const Verdict* verdicts, NatChoice* choices) const;

private:
    struct List {
        List(const config::NatList& entries, eal::Heap heap, const List* previous);

        RuleSet rules;
        std::vector<config::Translation> translations;
    };

    List dnat_, snat_;
};

}  // namespace sluice::classify

#include "sluice/import/import.hpp"

#include <tuple>

#include "output.hpp"

namespace sluice::import {
namespace {

bool is_json(std::string_view text) {
    const std::size_t start = text.find_first_not_of(" \t\n");
    return start != std::string_view::npos && text[start] == '{';
}

bool is_blank(const Dump& dump) {
    return dump.text.find_first_not_of(" \t\n") == std::string::npos;
}

/// Whether a packet can fare differently if `first` runs after `second`.
bool order_matters(const BaseChain& first, const BaseChain& second, const Firewall& firewall, Reach& reach) {
    if (first.is_nat != second.is_nat) return false;
    if (first.is_nat)
        return !firewall.chains.at(first.key).rules.empty() && !firewall.chains.at(second.key).rules.empty();
    const auto affects = [&](const BaseChain& one, const BaseChain& other) {
        const Effects own = reach.of_chain(one.key), others = reach.of_chain(other.key);
        return ((own.rejects || own.observes) && (other.drops || others.drops)) ||
               (own.sets_dscp && (others.sets_dscp || others.reads_dscp));
    };
    return affects(first, second) || affects(second, first);
}

/// Linux runs the newer of two chains of equal priority first. A dump shows their age only within a table.
void warn_of_unknown_order(Firewall& firewall, Reach& reach) {
    const std::vector<BaseChain>& bases = firewall.bases;
    for (auto first = bases.begin(); first != bases.end(); ++first) {
        for (auto second = first + 1;
             second != bases.end() && second->hook == first->hook && second->priority == first->priority;
             ++second) {
            if (first->table == second->table || !share_packets(*first, *second) ||
                !order_matters(*first, *second, firewall, reach))
                continue;
            firewall.notices.push_back("chain " + quote(first->key) + " is taken to run before " +
                                       quote(second->key) +
                                       ", which has the same priority: Linux runs the newer one first, so "
                                       "give them different priorities to be sure");
            break;
        }
    }
}

}  // namespace

Imported import_firewall(std::span<const Dump> dumps) {
    Firewall firewall;
    std::vector<const Dump*> saves;
    for (const Dump& dump : dumps) {
        // ip6tables-save prints nothing where there are no rules.
        if (is_blank(dump) && !std::ranges::all_of(dumps, is_blank)) {
            firewall.notices.push_back(remark_at({dump.file}, "the file is empty"));
        } else if (is_json(dump.text)) {
            read_nft_json(dump, firewall);
        } else {
            saves.push_back(&dump);
        }
    }
    read_iptables_saves(saves, firewall);
    merge_pools(firewall);
    expand_recent(firewall);
    join_parts(firewall);
    isolate_limits(firewall);
    std::ranges::stable_sort(firewall.bases, {},
                             [](const BaseChain& base) { return std::tuple{base.hook, base.priority}; });
    Reach reach{firewall};
    warn_of_unknown_order(firewall, reach);
    if (firewall.filters_host)
        firewall.notices.emplace_back(
            "INPUT and OUTPUT are left out: they are about the router's own packets, not forwarded ones. "
            "With 'kernel:', load them in the router's namespace, or its ports are open");
    for (const packet::Family family : {packet::Family::ipv4, packet::Family::ipv6}) {
        const auto covers = [&](const BaseChain& base) { return base.family.value_or(family) == family; };
        if (std::ranges::any_of(firewall.bases, covers)) continue;
        firewall.notices.push_back(std::string{family == packet::Family::ipv4 ? "IPv4" : "IPv6"} +
                                   " has no rules here, so all of it is forwarded where there are routes");
    }
    Output output{firewall, reach};
    write_nat(firewall, output);
    write_filter(firewall, reach, output);
    return std::move(output).finish();
}

}  // namespace sluice::import

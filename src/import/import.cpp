#include "sluice/import/import.hpp"

#include <tuple>

#include "output.hpp"
#include "reach.hpp"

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

/// A dump shows which of a table's chains is the newer, but not which of two tables' chains.
void warn_of_unknown_order(Firewall& firewall) {
    Reach reach{firewall};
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
    for (const Dump& dump : dumps) {
        // ip6tables-save prints nothing where there are no rules.
        if (is_blank(dump) && !std::ranges::all_of(dumps, is_blank)) {
            firewall.notices.push_back(remark_at({dump.file}, "the file is empty"));
        } else {
            (is_json(dump.text) ? read_nft_json : read_iptables_save)(dump, firewall);
        }
    }
    std::ranges::stable_sort(firewall.bases, {},
                             [](const BaseChain& base) { return std::tuple{base.hook, base.priority}; });
    warn_of_unknown_order(firewall);
    if (firewall.has_host_chains)
        firewall.notices.emplace_back(
            "INPUT and OUTPUT are left out: they are about the router's own packets, not forwarded ones. "
            "With 'kernel:', load them in the router's namespace, or its ports are open");
    for (const packet::Family family : {packet::Family::ipv4, packet::Family::ipv6}) {
        const auto covers = [&](const BaseChain& base) { return base.family.value_or(family) == family; };
        if (std::ranges::any_of(firewall.bases, covers)) continue;
        firewall.notices.push_back(std::string{family == packet::Family::ipv4 ? "IPv4" : "IPv6"} +
                                   " has no rules here, so all of it is forwarded where there are routes");
    }
    Output output;
    write_nat(firewall, output);
    const bool has_nat =
        std::ranges::any_of(output.nat, [](const std::string& line) { return line.starts_with('-'); });
    write_filter(firewall, has_nat, output);
    return std::move(output).finish(firewall);
}

}  // namespace sluice::import

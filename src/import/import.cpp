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
    if (firewall.has_host_chains)
        firewall.notices.emplace_back(
            "INPUT and OUTPUT are left out: they are about the router's own packets, not forwarded ones");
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

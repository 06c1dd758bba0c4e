#include "sluice/route/live_fib.hpp"

#include <algorithm>
#include <bit>

namespace sluice::route {
namespace {

/// Each takes a kilobyte once it is used. The Internet's IPv6 table needs a tenth of this.
constexpr std::size_t most_groups = 1 << 21;

/// The longest prefix that covers both.
BitPrefix common_prefix(const BitPrefix& a, const BitPrefix& b) {
    const AddressBits differing = a.first ^ b.first;
    const auto high = static_cast<std::uint64_t>(differing >> 64),
               low = static_cast<std::uint64_t>(differing);
    const auto length = std::min<std::uint8_t>(
        {a.length, b.length,
         static_cast<std::uint8_t>(high != 0 ? std::countl_zero(high) : 64 + std::countl_zero(low))});
    return {a.first & ~host_mask(length), length};
}

/// Visits the parts of `prefix` that no longer prefix covers.
template <class Prefixes>
void for_each_gap(const Prefixes& prefixes, const BitPrefix& prefix, auto visit) {
    AddressBits from = prefix.first;
    for (auto inner = prefixes.upper_bound(prefix); inner != prefixes.end() && prefix.covers(inner->first);
         inner = prefixes.upper_bound({inner->first.last(), UINT8_MAX})) {
        if (from != inner->first.first) visit(BitRange{from, inner->first.first - 1});
        if (inner->first.last() == prefix.last()) return;
        from = inner->first.last() + 1;
    }
    visit(BitRange{from, prefix.last()});
}

}  // namespace

LiveFib::LiveFib(const config::Config& config, const LiveFib* previous) : routes_(config.routes) {
    const auto fixed = fixed_prefixes(config, fixed_targets_);
    for (std::size_t at = 0; at < tables_.size(); ++at) {
        auto& [reserved, prefixes, trie] = tables_.at(at);
        reserved = reserved_prefixes(static_cast<packet::Family>(at), config);
        if (previous != nullptr) {
            for (const auto& [prefix, sources] : previous->tables_.at(at).prefixes)
                if (sources.learnt)
                    prefixes.emplace_hint(prefixes.end(), prefix, Sources{.learnt = sources.learnt});
        }
        for (const auto& [prefix, code] : fixed.at(at)) prefixes[prefix].fixed = code;
        trie = std::make_shared<Trie<std::uint32_t>>(static_cast<packet::Family>(at), most_groups);
        for (const auto& [prefix, sources] : prefixes) {
            if (prefix.length == 0) {
                trie->set_default(*code_of(sources));
            } else {
                trie->assign(prefix.range(), code_of(sources));
            }
        }
    }
}

std::shared_ptr<const Fib> LiveFib::view(std::span<const BackedTarget> learnt,
                                         Fib::Addresses addresses) const {
    std::vector<BackedTarget> targets = fixed_targets_;
    for (const BackedTarget& target : learnt) {
        if (std::optional<std::uint32_t>& backup = targets.emplace_back(target).backup)
            *backup += fixed_targets_.size();
    }
    return std::make_shared<Fib>(tables_[0].trie, tables_[1].trie, std::move(targets), std::move(addresses));
}

void LiveFib::set(const LearntRoute& route, Changes& changes) {
    const packet::Family family = route.prefix.address.family;
    Table& table = tables_.at(static_cast<std::size_t>(family));
    const BitPrefix prefix = BitPrefix::of(route.prefix);
    if (std::ranges::any_of(table.reserved,
                            [&](const PrefixValue& each) { return each.prefix.covers(prefix); }))
        return;

    const auto at = table.prefixes.lower_bound(prefix);
    const bool exists = at != table.prefixes.end() && at->first == prefix;
    const Sources before = exists ? at->second : Sources{}, after{before.fixed, route.code};
    Code was = code_of(before), is = code_of(after);
    if (was.has_value() != is.has_value()) (was ? is : was) = inherited(table.prefixes, at, prefix);
    if (was != is && prefix.length == 0) {
        changes.add(family, prefix.range());
        table.trie->set_default(is.value_or(Fib::no_route));
    } else if (was != is) {
        for_each_gap(table.prefixes, prefix, [&](BitRange gap) {
            changes.add(family, gap);
            table.trie->assign(gap, is);
        });
    }
    if (code_of(after)) {
        table.prefixes.insert_or_assign(at, prefix, after);
    } else if (exists) {
        table.prefixes.erase(at);
    }
}

void LiveFib::reclaim() {
    for (const Table& table : tables_) table.trie->reclaim();
}

LiveFib::Code LiveFib::code_of(const Sources& sources) const {
    if (sources.learnt == Fib::own) return Fib::own;
    return sources.fixed || !sources.learnt ? sources.fixed : Code{*sources.learnt + fixed_targets_.size()};
}

// The prefix just before it in sorted order is around it, or else lies within whatever is.
LiveFib::Code LiveFib::inherited(const Prefixes& prefixes, Prefixes::const_iterator next,
                                 BitPrefix prefix) const {
    while (next != prefixes.begin()) {
        const auto& [earlier, sources] = *std::prev(next);
        if (earlier.covers(prefix)) return earlier.length == 0 ? Code{} : code_of(sources);
        prefix = common_prefix(earlier, prefix);
        next = prefixes.upper_bound(prefix);
    }
    return std::nullopt;
}

}  // namespace sluice::route

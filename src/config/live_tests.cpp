#include "live_tests.hpp"

#include "sluice/config/values.hpp"
#include "sluice/text/names.hpp"

namespace sluice::config {
namespace {

Side parse_side(std::string_view text) {
    return text::choose<Side>("address", text, {{"src", Side::src}, {"dst", Side::dst}});
}

/// Either value may be null.
std::optional<PerHost> read_per_host(const YamlNode* per, const YamlNode* prefix) {
    if (prefix && !per) prefix->fail("this goes with 'per': add 'per: src' or 'per: dst'");
    if (!per) return std::nullopt;
    PerHost hosts{per->as(parse_side)};
    if (!prefix) return hosts;
    const std::vector<const YamlNode*> lengths = prefix->items();
    if (lengths.size() != 2) prefix->fail("give a prefix length for IPv4 and one for IPv6, as in [24, 64]");
    hosts.prefix[0] = lengths[0]->number("an IPv4 prefix length", 0, 32);
    hosts.prefix[1] = lengths[1]->number("an IPv6 prefix length", 0, 128);
    return hosts;
}

}  // namespace

Limit read_limit(const YamlNode& value, bool over) {
    if (value.kind != YamlNode::Kind::map) return {value.as(parse_rate), over};
    const YamlNode *rate = nullptr, *burst = nullptr, *per = nullptr, *prefix = nullptr, *max = nullptr;
    read_keys(value, "limit",
              {{"rate", rate}, {"burst", burst}, {"per", per}, {"per_prefix", prefix}, {"max", max}});
    if (!rate) value.fail("a limit needs a 'rate', as in {rate: 100/s, burst: 20}");
    Limit limit{rate->as(parse_rate), over, read_per_host(per, prefix)};
    if (max && !per) max->fail("this is the number of hosts that get a bucket: add 'per', or remove this");
    if (max) limit.max_hosts = max->number("a number of hosts", 1, limits::dynamic_entries);
    if (!burst) return limit;
    limit.rate.burst = static_cast<double>(limit.rate.unit == Rate::Unit::packets
                                               ? burst->number("a number of packets", 1, UINT32_MAX)
                                               : burst->as(parse_size));
    if (limit.rate.burst == 0)
        burst->fail("a burst of no bytes lets nothing through: give a size such as 64KiB");
    return limit;
}

ConnectionLimit read_connection_limit(const YamlNode& value, bool over) {
    const YamlNode *count = nullptr, *per = nullptr, *prefix = nullptr;
    if (value.kind == YamlNode::Kind::map) {
        read_keys(value, "over_connections", {{"count", count}, {"per", per}, {"per_prefix", prefix}});
    } else {
        count = &value;
    }
    if (!count) value.fail("this needs a 'count', as in {count: 100, per: src}");
    return {static_cast<std::uint32_t>(count->number("a number of connections", 0, UINT32_MAX)), over,
            read_per_host(per, prefix)};
}

std::optional<SetTest> read_set_test(const YamlNode& value, Side side, bool negated, const Draft& draft) {
    const auto is_dynamic = [&](const YamlNode* item) {
        return item->scalar.starts_with('$') && draft.config.dynamic_sets.contains(item->scalar.substr(1));
    };
    const std::vector<const YamlNode*> items = value.items();
    if (std::ranges::none_of(items, is_dynamic)) return std::nullopt;
    std::vector<std::string> dynamic;
    SetBuilder others;
    for (const YamlNode* item : items) {
        if (is_dynamic(item)) {
            dynamic.push_back(item->scalar.substr(1));
        } else if (const auto set = named_set(*item, draft)) {
            if (set->has_ports()) item->fail(quote(item->text()) + " is a set of ports, not of addresses");
            others.add(*set);
        } else {
            others.add(item->as(parse_address_range));
        }
    }
    return SetTest{side, negated, std::move(dynamic), std::move(others).build()};
}

SetAddition read_addition(const YamlNode& value, Side side, const Draft& draft) {
    const std::string name = value.name().substr(value.name().starts_with('$') ? 1 : 0);
    if (draft.config.dynamic_sets.contains(name)) return {side, name};
    value.fail("there is no dynamic set " + quote(name) + ": list it under 'sets', with 'dynamic: true'");
}

}  // namespace sluice::config

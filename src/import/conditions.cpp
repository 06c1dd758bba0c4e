#include "conditions.hpp"

#include <algorithm>

#include "field_text.hpp"
#include "sluice/import/import.hpp"

namespace sluice::import {
namespace {

/// Longer lists are compared only where the result depends on it.
constexpr std::size_t short_list = 64;

[[noreturn]] void refuse_size() {
    throw Unsupported("so many combinations of values");
}

/// A field with few values is never in `unwanted`. Its other values are put in `wanted` instead.
bool has_few_values(Field field) {
    return highest_of(field) <= 3 || field == Field::tcp_flags;
}

bool covers(const Span& outer, const Span& inner) {
    return outer.low <= inner.low && inner.high <= outer.high;
}

Values common_values(const Values& a, const Values& b) {
    if (a == b) return a;
    if (a->spans.size() * b->spans.size() > limits::cases * short_list) refuse_size();
    std::vector<Span> spans;
    for (const Span& x : a->spans) {
        for (const Span& y : b->spans)
            if (x.low <= y.high && y.low <= x.high)
                spans.push_back({std::max(x.low, y.low), std::min(x.high, y.high)});
    }
    std::ranges::sort(spans);
    spans.erase(std::unique(spans.begin(), spans.end()), spans.end());
    return values_of(std::move(spans));
}

bool is_short(const Values& values) {
    return values->set.empty() && values->spans.size() <= short_list;
}

/// Removes redundant tests. Returns false if it finds that no packet can match.
bool simplify(Conditions& conditions) {
    for (auto at = conditions.unwanted.begin(); at != conditions.unwanted.end();) {
        const auto wanted = conditions.wanted.find(at->first);
        if (wanted != conditions.wanted.end() && wanted->second == at->second) return false;
        if (wanted == conditions.wanted.end() || !is_short(wanted->second) || !is_short(at->second)) {
            ++at;
            continue;
        }
        std::vector<Span> left = wanted->second->spans;
        for (const Span& unwanted : at->second->spans)
            std::erase_if(left, [&](const Span& span) { return covers(unwanted, span); });
        wanted->second = values_of(std::move(left));
        at = common_values(wanted->second, at->second)->spans.empty() ? conditions.unwanted.erase(at)
                                                                      : std::next(at);
    }
    const auto is_empty = [](const auto& entry) {
        return entry.second->spans.empty() && entry.second->set.empty();
    };
    return std::ranges::none_of(conditions.wanted, is_empty);
}

Values other_values(Field field, const Values& values) {
    std::vector<Span> sorted = values->spans, others;
    std::ranges::sort(sorted);
    Number next = 0;
    for (const Span& span : sorted) {
        if (span.low > next) others.push_back({next, span.low - 1});
        if (span.high == highest_of(field)) return values_of(std::move(others));
        next = std::max(next, span.high + 1);
    }
    others.push_back({next, highest_of(field)});
    return values_of(std::move(others));
}

/// Adds the test that `field` has one of `values`. A dynamic set cannot be intersected with a list, so the
/// values outside the list become unwanted.
void add_wanted(Conditions& conditions, Field field, Values values) {
    Values& so_far = conditions.wanted[field];
    if (!so_far || so_far == values) {
        so_far = std::move(values);
    } else if (!so_far->dynamic && !values->dynamic) {
        so_far = common_values(so_far, values);
    } else {
        if (values->dynamic) std::swap(so_far, values);
        if (values->dynamic) throw Unsupported("a test of one address in two sets that rules fill");
        if (const Values others = other_values(field, values); !others->spans.empty())
            conditions.unwanted.emplace(field, others);
    }
}

/// No forwarded packet passes the loopback interface.
Values without_loopback(Field field, const Values& values) {
    if (field != Field::in && field != Field::out) return values;
    std::vector<Span> spans = values->spans;
    std::erase(spans, interface_span("lo", false));
    return values_of(std::move(spans));
}

bool is_everything(Field field, const Values& values) {
    for (Number value = 0; has_few_values(field) && holds(values, value); ++value)
        if (value == highest_of(field)) return true;
    return values->set.empty() && config::Intervals<Number>{values->spans}.covers({0, highest_of(field)});
}

Cases negated(const Conditions& conditions) {
    Cases failing, so_far = always;
    const auto add = [&](const Cases& fails, const Cases& passes) {
        std::ranges::move(both(so_far, fails), std::back_inserter(failing));
        so_far = both(so_far, passes);
    };
    for (const auto& [field, values] : conditions.wanted) add(where_not(field, values), where(field, values));
    for (const auto& [field, values] : conditions.unwanted)
        add(where(field, values), where_not(field, values));
    return failing;
}

}  // namespace

Values values_of(std::vector<Span> spans) {
    return std::make_shared<const ValueList>(ValueList{std::move(spans)});
}

bool holds(const Values& values, Number number) {
    return std::ranges::any_of(values->spans,
                               [&](const Span& span) { return covers(span, {number, number}); });
}

Number highest_of(Field field) {
    using enum Field;
    switch (field) {
        case family:
        case fragment:
        case local:
        case own_source:
        case has_dnat: return 1;
        case reverse_path: return 2;
        case state: return 3;
        case dscp: return 63;
        case proto:
        case icmp_type:
        case icmp_code:
        case tcp_flags:
        case ttl: return UINT8_MAX;
        case sport:
        case dport:
        case original_dport:
        case length: return UINT16_MAX;
        case in:
        case out:
        case src:
        case dst:
        case original_dst: break;
    }
    return ~Number{};
}

bool Conditions::needs(Field field, Number value) const {
    const auto found = wanted.find(field);
    return found != wanted.end() && !found->second->spans.empty() &&
           std::ranges::all_of(found->second->spans,
                               [&](const Span& span) { return span == Span{value, value}; });
}

std::optional<packet::Family> Conditions::family() const {
    for (const packet::Family each : {packet::Family::ipv4, packet::Family::ipv6})
        if (needs(Field::family, static_cast<Number>(each))) return each;
    return std::nullopt;
}

Cases where(Field field, const Values& values) {
    if (is_everything(field, values)) return always;
    Conditions conditions{.wanted = {{field, without_loopback(field, values)}}};
    return simplify(conditions) ? Cases{std::move(conditions)} : Cases{};
}

Cases where_not(Field field, const Values& values) {
    if (has_few_values(field)) {
        std::vector<Span> others;
        for (Number value = 0; value <= highest_of(field); ++value)
            if (!holds(values, value)) others.push_back({value, value});
        return where(field, values_of(std::move(others)));
    }
    if (is_everything(field, values)) return {};
    const Values kept = without_loopback(field, values);
    if (kept->spans.empty() && kept->set.empty()) return always;
    Conditions conditions{.unwanted = {{field, kept}}};
    return Cases{std::move(conditions)};
}

Cases of_family(std::optional<packet::Family> family) {
    return family ? where(Field::family, just(*family)) : always;
}

Cases both(const Cases& a, const Cases& b) {
    if (a.size() * b.size() > limits::cases) refuse_size();
    Cases joined;
    for (const Conditions& first : a) {
        for (const Conditions& second : b) {
            Conditions conditions = first;
            for (const auto& [field, values] : second.wanted) add_wanted(conditions, field, values);
            conditions.unwanted.insert(second.unwanted.begin(), second.unwanted.end());
            if (conditions.unwanted.size() > 16 * short_list) refuse_size();
            if (simplify(conditions)) joined.push_back(std::move(conditions));
        }
    }
    return joined;
}

Cases negated(const Cases& cases) {
    Cases failing = always;
    for (const Conditions& conditions : cases) {
        failing = both(failing, negated(conditions));
        if (failing.size() > 4 * short_list) refuse_size();
    }
    return failing;
}

Cases either(Cases a, const Cases& b) {
    std::ranges::move(both(negated(a), b), std::back_inserter(a));
    return a;
}

bool is_always(const Cases& cases) {
    return cases.size() == 1 && cases[0].wanted.empty() && cases[0].unwanted.empty();
}

std::optional<Cases> difference(const Cases& a, const Cases& b) try {
    if (b.size() > short_list) return std::nullopt;
    return both(a, b).empty() ? a : both(a, negated(b));
} catch (const Unsupported&) {
    return std::nullopt;
}

bool implies(const Cases& a, const Cases& b) {
    const std::optional<Cases> rest = difference(a, b);
    return rest && rest->empty();
}

bool tests_dynamic_set(const Cases& cases) {
    const auto is_dynamic = [](const auto& test) { return test.second->dynamic.has_value(); };
    return std::ranges::any_of(cases, [&](const Conditions& each) {
        return std::ranges::any_of(each.wanted, is_dynamic) || std::ranges::any_of(each.unwanted, is_dynamic);
    });
}

}  // namespace sluice::import

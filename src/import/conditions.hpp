#pragma once

#include <array>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "sluice/config/set.hpp"
#include "sluice/text/input_error.hpp"

/// The tests of a rule, in a form that can be intersected and negated.
namespace sluice::import {

/// Thrown for a rule that a config cannot express. The message names the feature, and completes the sentence
/// "cannot carry over ...". Refusals with equal messages are reported together.
class Unsupported : public InputError {
public:
    using InputError::InputError;
};

/// A field is listed after the fields that decide whether a packet has it, such as `dport` after `proto`.
enum class Field : std::uint8_t {
    family,
    in,
    out,
    src,
    dst,
    proto,
    sport,
    dport,
    fragment,
    local,
    own_source,
    reverse_path,
    state,
    has_dnat,
    original_dst,
    original_dport,
    icmp_type,
    icmp_code,
    tcp_flags,
    dscp,
    length,
    ttl,
};

/// The values of Field::reverse_path: where the route back to the packet's source leads.
enum class ReversePath : std::uint8_t { ingress, elsewhere, nowhere };

inline bool holds_addresses(Field field) {
    return field == Field::src || field == Field::dst || field == Field::original_dst;
}
inline bool holds_ports(Field field) {
    return field == Field::sport || field == Field::dport || field == Field::original_dport;
}

/// A fragment after the first has none of these fields.
inline constexpr std::array transport_fields{Field::sport, Field::dport, Field::icmp_type, Field::icmp_code,
                                             Field::tcp_flags};

/// Any field's value. An address or an interface's name starts at the highest bit, so that a prefix or a
/// wildcard is a span.
using Number = packet::AddressBits;
using Span = config::Range<Number>;

/// The settings of a set that rules fill.
struct DynamicSet {
    std::uint64_t timeout = 0;  ///< In seconds. With 0, entries stay.
    std::uint64_t max = 65'536;
};

struct ValueList {
    std::vector<Span> spans;
    std::string
        set;  ///< The name, if this is a named set. The user may fill it, so it never counts as empty.
    std::optional<DynamicSet> dynamic;  ///< A dynamic set has no spans.
};
using Values = std::shared_ptr<const ValueList>;

Values values_of(std::vector<Span> spans);
template <class Value>
Values just(Value value) {
    return values_of({{static_cast<Number>(value), static_cast<Number>(value)}});
}
bool holds(const Values& values, Number number);

Number highest_of(Field field);

/// A packet matches if each field in `wanted` has one of the listed values, and no field in `unwanted` has.
struct Conditions {
    std::map<Field, Values> wanted;
    std::multimap<Field, Values> unwanted;

    [[nodiscard]] bool tests(Field field) const { return wanted.contains(field) || unwanted.contains(field); }
    /// Whether `value` is the only value of `field` that matches.
    [[nodiscard]] bool needs(Field field, Number value) const;
    [[nodiscard]] std::optional<packet::Family> family() const;
};

/// Alternatives. A packet matches if it matches one of them, and no packet matches two.
using Cases = std::vector<Conditions>;

inline const Cases always{Conditions{}};

Cases where(Field field, const Values& values);
Cases where_not(Field field, const Values& values);
/// The packets of `family`, or all packets if there is none.
Cases of_family(std::optional<packet::Family> family);

/// These three throw Unsupported if the result would be too large.
Cases both(const Cases& a, const Cases& b);
Cases negated(const Cases& cases);
Cases either(Cases a, const Cases& b);

bool is_always(const Cases& cases);
/// The packets of `a` that are not in `b`, or nothing if that would take too many cases.
std::optional<Cases> difference(const Cases& a, const Cases& b);
/// True only if every packet of `a` is in `b`. Where that is too hard to tell, it is false.
bool implies(const Cases& a, const Cases& b);
bool tests_dynamic_set(const Cases& cases);

}  // namespace sluice::import

#pragma once

#include <array>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "sluice/config/set.hpp"
#include "sluice/text/input_error.hpp"

/// What a rule asks of a packet, in a form that can be joined and negated.
namespace sluice::import {

/// Says what in a rule a config cannot express.
class Unsupported : public InputError {
public:
    using InputError::InputError;
};

/// A field comes after those that decide whether a packet has it.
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
    state,
    has_dnat,
    icmp_type,
    icmp_code,
    tcp_flags,
    dscp,
    length,
    ttl,
};

/// A fragment after the first has none of these.
inline constexpr std::array transport_fields{Field::sport, Field::dport, Field::icmp_type, Field::icmp_code,
                                             Field::tcp_flags};

/// Any field's value. An address or an interface's name starts at the highest bit, so that a prefix or a
/// wildcard is a span.
using Number = packet::AddressBits;
using Span = config::Range<Number>;

struct ValueList {
    std::vector<Span> spans;
    std::string
        set;  ///< Its name, if it has one. Such a list may be filled later, so it never counts as empty.
};
using Values = std::shared_ptr<const ValueList>;

Values values_of(std::vector<Span> spans);
template <class Value>
Values just(Value value) {
    return values_of({{static_cast<Number>(value), static_cast<Number>(value)}});
}
bool holds(const Values& values, Number number);

Number highest_of(Field field);

/// A packet meets them if it has a wanted value in each such field, and no unwanted one.
struct Conditions {
    std::map<Field, Values> wanted;
    std::multimap<Field, Values> unwanted;

    [[nodiscard]] bool tests(Field field) const { return wanted.contains(field) || unwanted.contains(field); }
    /// Whether it wants that value and no other.
    [[nodiscard]] bool needs(Field field, Number value) const;
    [[nodiscard]] std::optional<packet::Family> family() const;
};

/// Conditions of which a packet must meet one, and never meets two.
using Cases = std::vector<Conditions>;

inline const Cases always{Conditions{}};

Cases where(Field field, const Values& values);
Cases where_not(Field field, const Values& values);
/// Everything, without a family.
Cases of_family(std::optional<packet::Family> family);

/// These three throw Unsupported if the result would be too large.
Cases both(const Cases& a, const Cases& b);
Cases negated(const Cases& cases);
Cases either(Cases a, const Cases& b);

}  // namespace sluice::import

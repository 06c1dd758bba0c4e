#pragma once

#include <algorithm>
#include <optional>
#include <span>
#include <string>
#include <string_view>

/// Choosing among names, and helping a user who mistyped one.
namespace sluice::text {

std::string lower_case(std::string_view text);
bool equal_ignoring_case(std::string_view a, std::string_view b);

/// Returns the name with the smallest edit distance from `given`, if it is close enough to be a typo.
std::optional<std::string_view> nearest_name(std::string_view given, std::span<const std::string_view> names);

/// "unknown policy 'lur'; did you mean 'lru'? (valid: lru, sp)", where `what` is "policy".
std::string unknown_name(std::string_view what, std::string_view given,
                         std::span<const std::string_view> names);

/// The position of `given` in `names`, in either case. Throws InputError with unknown_name().
std::size_t choose_name(std::string_view what, std::string_view given,
                        std::span<const std::string_view> names);

template <typename Value>
struct Named {
    std::string_view name;
    Value value;
};

/// The value that `given` names, in either case. Throws as choose_name() does.
template <typename Value, std::size_t Count>
Value choose(std::string_view what, std::string_view given, const Named<Value> (&choices)[Count]) {
    for (const auto& choice : choices) {
        if (choice.name == given) return choice.value;
    }
    std::string_view names[Count];
    std::transform(choices, choices + Count, names, [](const auto& choice) { return choice.name; });
    return choices[choose_name(what, given, names)].value;
}

}  // namespace sluice::text

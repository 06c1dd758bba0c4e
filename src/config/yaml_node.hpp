#pragma once

#include <functional>
#include <initializer_list>
#include <string>
#include <string_view>
#include <vector>

#include "sluice/text/input_error.hpp"

namespace sluice::config {

/// A YAML value that knows its place. Aliases and merge keys are already resolved, and no key is repeated.
/// Whatever finds the value to be of the wrong kind throws InputError.
struct YamlNode {
    enum class Kind : std::uint8_t { null, scalar, list, map };

    Kind kind = Kind::null;
    bool double_quoted = false;
    std::uint32_t line = 0;
    std::uint32_t column = 0;
    const std::string* file = nullptr;
    std::string scalar;
    std::vector<const YamlNode*> children;  ///< A list's items, or a map's keys and values in turn.

    [[nodiscard]] bool is_null() const { return kind == Kind::null; }
    [[nodiscard]] Location where() const { return {*file, line, column}; }
    [[noreturn]] void fail(const std::string& problem) const { throw InputError(where(), problem); }
    [[nodiscard]] std::string notice(const std::string& remark) const { return remark_at(where(), remark); }

    /// A single value that is not empty.
    [[nodiscard]] const std::string& text() const;
    /// text(), of a length that suits a name.
    [[nodiscard]] const std::string& name() const;
    [[nodiscard]] std::uint64_t number(std::string_view what, std::uint64_t least, std::uint64_t most) const;

    /// `parse(text())`, with this place put before any error.
    template <typename Parse>
    auto as(Parse parse) const {
        const std::string& value = text();
        try {
            return parse(value);
        } catch (const InputError& error) {
            fail(error.what());
        }
    }

    /// The items of a list, with lists inside it spliced in. Null has none, and any other value is its own.
    [[nodiscard]] std::vector<const YamlNode*> items() const;
    /// items(), of which there must be at least one.
    [[nodiscard]] std::vector<const YamlNode*> some_items() const;
};

/// A key that a map may have, and what to do with its value.
struct Key {
    Key(std::string_view key, std::function<void(const YamlNode&)> reader)
        : name(key), read(std::move(reader)) {}
    /// Only notes the value, for keys whose meaning depends on others.
    Key(std::string_view key, const YamlNode*& found)
        : Key(key, [&found](const YamlNode& value) { found = &value; }) {}

    std::string_view name;
    std::function<void(const YamlNode&)> read;
};

enum class ExtensionKeys : std::uint8_t { refused, ignored };  ///< Those that start with `x-`.

/// Refuses any key of `map` that is not among `keys`, then reads the rest in the order of `keys`.
/// Any map may have a `comment`. Null counts as an empty map. `what` names the map, as in "rule".
void read_keys(const YamlNode& map, std::string_view what, const std::vector<Key>& keys,
               ExtensionKeys extensions = ExtensionKeys::refused);

}  // namespace sluice::config

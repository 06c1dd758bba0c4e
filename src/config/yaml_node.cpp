#include "yaml_node.hpp"

#include <fmt/format.h>

#include "sluice/config/limits.hpp"
#include "sluice/config/values.hpp"
#include "sluice/text/names.hpp"

namespace sluice::config {
namespace {

void splice_items(const YamlNode& node, std::vector<const YamlNode*>& items) {
    if (node.kind != YamlNode::Kind::list) return items.push_back(&node);
    for (const YamlNode* child : node.children) splice_items(*child, items);
}

[[noreturn]] void refuse_key(const YamlNode& key, const YamlNode& value, std::string_view what,
                             const std::vector<Key>& keys) {
    std::vector<std::string_view> names;
    names.reserve(keys.size());
    for (const Key& known : keys) names.push_back(known.name);
    std::string message = text::unknown_name(fmt::format("{} key", what), key.scalar, names);
    if (value.is_null())
        message += "; inside { }, put a space after each key's colon, and quote a value with commas";
    key.fail(message);
}

}  // namespace

const std::string& YamlNode::text() const {
    if (kind == Kind::list) fail("expected a single value here, not a list");
    if (kind == Kind::map)
        fail("expected a single value here, not keys; quote a value that has ': ' or ends in ':'");
    if (scalar.empty()) fail("a value is missing here: give one, or leave the key out");
    return scalar;
}

const std::string& YamlNode::name() const {
    if (text().size() > limits::name_bytes)
        fail(fmt::format("longer than the limit of {} bytes", limits::name_bytes));
    if (scalar.find('\0') != std::string::npos) fail(quote(scalar) + " holds a zero byte");
    return scalar;
}

std::uint64_t YamlNode::number(std::string_view what, std::uint64_t least, std::uint64_t most) const {
    return as([&](std::string_view value) { return parse_number(value, what, least, most); });
}

std::vector<const YamlNode*> YamlNode::items() const {
    std::vector<const YamlNode*> found;
    if (!is_null()) splice_items(*this, found);
    return found;
}

std::vector<const YamlNode*> YamlNode::some_items() const {
    auto found = items();
    if (found.empty()) fail("this is empty: give at least one value, or leave the key out");
    return found;
}

void read_keys(const YamlNode& map, std::string_view what, const std::vector<Key>& keys,
               ExtensionKeys extensions) {
    if (map.kind == YamlNode::Kind::scalar || map.kind == YamlNode::Kind::list) {
        map.fail(fmt::format("expected {} keys here, such as '{}: ...', not {}", what, keys.front().name,
                             map.kind == YamlNode::Kind::list ? "a list" : quote(map.scalar)));
    }
    std::vector<const YamlNode*> values(keys.size());
    for (std::size_t i = 0; i < map.children.size(); i += 2) {
        const YamlNode& key = *map.children[i];
        const auto known = std::ranges::find(keys, std::string_view(key.scalar), &Key::name);
        if (known != keys.end()) {
            values[known - keys.begin()] = map.children[i + 1];
        } else if (key.scalar == "comment") {
            if (!map.children[i + 1]->children.empty())
                map.children[i + 1]->fail("a comment is text: put it in quotes");
        } else if (extensions == ExtensionKeys::refused || !key.scalar.starts_with("x-")) {
            refuse_key(key, *map.children[i + 1], what, keys);
        }
    }
    for (std::size_t i = 0; i < values.size(); ++i) {
        if (values[i] != nullptr) keys[i].read(*values[i]);
    }
}

}  // namespace sluice::config

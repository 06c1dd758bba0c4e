#include "nft_text.hpp"

#include <fmt/format.h>
#include <fmt/ranges.h>

namespace sluice::import {
namespace {

// NOLINTBEGIN(misc-no-recursion): limits::json_depth bounds it
std::string nft_list(const Json& items, std::string_view joint, std::string_view inner_joint = ",") {
    if (!items.is_array()) return nft_text(items);
    std::vector<std::string> words;
    for (const Json& item : items)
        if (std::string word = nft_list(item, inner_joint); !word.empty()) words.push_back(std::move(word));
    return fmt::format("{}", fmt::join(words, joint));
}

/// How the members of a statement or expression are laid out. `<name>` stands for a member. A part between
/// bars is left out if one of its members is missing.
const std::map<std::string_view, std::string_view> nft_layouts{
    {"match", "<left>| <op>| <right>"},
    {"payload", "<protocol> <field>|@<base>,<offset>,<len>"},
    {"meta", "meta <key>"},
    {"ct", "ct| <dir>| <key>"},
    {"rt", "rt <key>"},
    {"fib", "fib <flags> <result>"},
    {"exthdr", "exthdr <name>| <field>"},
    {"tcp option", "tcp option <name>| <field>"},
    {"prefix", "<addr>/<len>"},
    {"elem", "<val>| timeout <timeout>s"},
    {"map", "<key> map <data>"},
    {"vmap", "<key> vmap <data>"},
    {"mangle", "<key> set <value>"},
    {"jump", "jump <target>"},
    {"goto", "goto <target>"},
    {"counter", "counter"},
    {"log", "log| prefix \"<prefix>\""},
    {"reject", "reject| with <type>| <expr>"},
    {"limit", "limit rate| <inv>| <rate>| <rate_unit>|/<per>| burst <burst>| <burst_unit>"},
    {"ct count", "ct count| <inv>| <val>"},
    {"meter", "meter <name> { <key> <stmt> }"},
    {"set", "<op> <set> { <elem>| <stmt>| }"},
    {"snat", "snat to| <addr>|:<port>| <flags>"},
    {"dnat", "dnat to| <addr>|:<port>| <flags>"},
    {"masquerade", "masquerade| to :<port>| <flags>"},
    {"redirect", "redirect| to :<port>"},
    {"xt", "xt <type> <name>"}};

/// One part of a layout with the members of `body` filled in, or nothing if `body` lacks one of them.
std::string filled_in(std::string_view part, const Json& body) {
    std::string text;
    for (std::size_t open = 0; (open = part.find('<')) != std::string_view::npos;) {
        const std::string key{part.substr(open + 1, part.find('>') - open - 1)};
        if (!body.contains(key) || (key == "op" && (body[key] == "==" || body[key] == "in"))) return "";
        text += part.substr(0, open);
        text += key == "inv" ? "over"
                             : nft_list(body[key], key == "flags" && body.contains("result") ? " . " : ",");
        part.remove_prefix(part.find('>') + 1);
    }
    return text += part;
}

std::string nft_member(const std::string& name, const Json& body) {
    if (name == "set" && !body.contains("op")) return "{ " + nft_list(body, ", ", " : ") + " }";
    if (name == "range") return nft_list(body, "-");
    if (name == "concat") return nft_list(body, " . ");
    if (name.size() <= 2 && body.is_array()) return nft_list(body, ' ' + name + ' ');
    if (body.is_null()) return name;
    const auto layout = nft_layouts.find(name);
    if (layout == nft_layouts.end() || !body.is_object()) return name + ' ' + nft_list(body, ",");
    std::string text;
    for (std::string_view rest = layout->second; !rest.empty();) {
        const std::string_view part = rest.substr(0, rest.find('|'));
        text += filled_in(part, body);
        rest.remove_prefix(std::min(part.size() + 1, rest.size()));
    }
    return text;
}

}  // namespace

std::string nft_text(const Json& value) {
    if (value.is_array()) return nft_list(value, " ");
    if (value.is_boolean()) return value.get<bool>() ? "exists" : "missing";
    if (!value.is_object()) return text_of(value);
    std::string text;
    for (const auto& member : value.items())
        text += (text.empty() ? "" : " ") + nft_member(member.key(), member.value());
    return text;
}
// NOLINTEND(misc-no-recursion)

}  // namespace sluice::import

#include "tree_builder.hpp"

#include <map>

#include <fmt/format.h>
#include <yaml-cpp/mark.h>

#include "sluice/config/limits.hpp"

namespace sluice::config {
namespace {

/// Refuses repeated keys, and replaces `<<` by those keys of its maps that this one lacks.
void resolve_keys(YamlNode& map) {
    std::map<std::string_view, const YamlNode*> seen;
    std::vector<const YamlNode*> own;
    std::vector<const YamlNode*> bases;
    for (std::size_t i = 0; i < map.children.size(); i += 2) {
        const YamlNode& key = *map.children[i];
        if (key.kind != YamlNode::Kind::scalar)
            key.fail("expected a key's name here; quote a value that has ':' in it");
        if (const auto [first, fresh] = seen.emplace(key.scalar, &key); !fresh) {
            key.fail(fmt::format("the key {} is repeated (first on line {}): keep one", quote(key.scalar),
                                 first->second->line));
        }
        if (key.scalar == "<<") {
            bases = map.children[i + 1]->some_items();
        } else {
            own.insert(own.end(), {&key, map.children[i + 1]});
        }
    }
    for (const YamlNode* base : bases) {
        if (base->kind != YamlNode::Kind::map)
            seen["<<"]->fail("'<<' merges maps only, as in '<<: *defaults'");
        for (std::size_t i = 0; i < base->children.size(); i += 2) {
            const YamlNode* key = base->children[i];
            if (seen.emplace(key->scalar, key).second) own.insert(own.end(), {key, base->children[i + 1]});
        }
    }
    map.children = std::move(own);
}

}  // namespace

void TreeBuilder::OnDocumentStart(const YAML::Mark& mark) {
    // An empty second document is only a closing `---`. On some stray text yaml-cpp makes them without end.
    if (++documents_ == 2) second_document_ = locate_mark(mark);
    if (documents_ > 2) refuse_second_document();
}

void TreeBuilder::OnNull(const YAML::Mark& mark, YAML::anchor_t anchor) {
    if (documents_ > 1) return;
    const Subtree null = start(YamlNode::Kind::null, mark, anchor);
    // yaml-cpp marks a missing value at whatever follows it, which may be lines away from its key.
    if (!open_.empty() && open_.back().node->kind == YamlNode::Kind::map) {
        if (const auto& siblings = open_.back().node->children; siblings.size() % 2 == 1) {
            null.node->line = siblings.back()->line;
            null.node->column = siblings.back()->column;
        }
    }
    finish(null);
}

void TreeBuilder::OnAlias(const YAML::Mark& mark, YAML::anchor_t anchor) {
    if (anchor >= anchored_.size() || anchored_[anchor].node == nullptr) {
        throw InputError(locate_mark(mark),
                         "this alias stands inside the value that it names, which is a loop");
    }
    account(anchored_[anchor], mark);
    attach(anchored_[anchor]);
}

void TreeBuilder::OnScalar(const YAML::Mark& mark, const std::string& /*tag*/, YAML::anchor_t anchor,
                           const std::string& value) {
    constexpr std::size_t bytes_a_value = 64;  // So that aliases of a long text count for what they copy.
    const Subtree leaf = start(YamlNode::Kind::scalar, mark, anchor, 1 + value.size() / bytes_a_value);
    if (!is_utf8(value)) leaf.node->fail(quote(value) + " is not UTF-8: save the file in that encoding");
    leaf.node->scalar = value;
    finish(leaf);
}

void TreeBuilder::OnSequenceStart(const YAML::Mark& mark, const std::string& /*tag*/, YAML::anchor_t anchor,
                                  YAML::EmitterStyle::value /*style*/) {
    open_.push_back(start(YamlNode::Kind::list, mark, anchor));
}

void TreeBuilder::OnMapStart(const YAML::Mark& mark, const std::string& /*tag*/, YAML::anchor_t anchor,
                             YAML::EmitterStyle::value /*style*/) {
    open_.push_back(start(YamlNode::Kind::map, mark, anchor));
}

void TreeBuilder::OnSequenceEnd() {
    const Subtree closed = open_.back();
    open_.pop_back();
    finish(closed);
}

void TreeBuilder::OnMapEnd() {
    resolve_keys(*open_.back().node);
    OnSequenceEnd();
}

Location TreeBuilder::locate_mark(const YAML::Mark& mark) const {
    return {file_, static_cast<std::uint32_t>(mark.line + 1), static_cast<std::uint32_t>(mark.column + 1)};
}

TreeBuilder::Subtree TreeBuilder::start(YamlNode::Kind kind, const YAML::Mark& mark, YAML::anchor_t anchor,
                                        std::size_t values) {
    if (documents_ > 1) refuse_second_document();
    const std::string_view source = text_.substr(std::min<std::size_t>(mark.pos, text_.size()));
    // The events do not tell a lone `!` from a quoted value, so `src: ! 10.0.0.0/8` would lose its "not".
    if (source.starts_with('!') && !source.starts_with("!!")) {
        throw InputError(locate_mark(mark),
                         "'!' starts a YAML tag, which Sluice does not support: for negation write "
                         "'not: {src: 10.0.0.0/8}', and otherwise quote the value");
    }
    YamlNode& node = nodes_.emplace_back(YamlNode{.kind = kind,
                                                  .double_quoted = source.starts_with('"'),
                                                  .line = static_cast<std::uint32_t>(mark.line + 1),
                                                  .column = static_cast<std::uint32_t>(mark.column + 1),
                                                  .file = &file_});
    const Subtree subtree{.node = &node, .anchor = anchor, .values = values};
    account(subtree, mark);
    return subtree;
}

void TreeBuilder::account(const Subtree& subtree, const YAML::Mark& mark) {
    if (open_.size() + subtree.height > limits::yaml_depth) {
        throw InputError(locate_mark(mark),
                         fmt::format("nested deeper than the limit of {} levels", limits::yaml_depth));
    }
    values_ += subtree.values;
    if (values_ > limits::yaml_values) {
        throw InputError(locate_mark(mark),
                         fmt::format("more than the limit of {} values, with aliases expanded: "
                                     "keep long lists in rule, route and set files",
                                     limits::yaml_values));
    }
}

void TreeBuilder::finish(const Subtree& subtree) {
    if (subtree.anchor != YAML::NullAnchor) {
        anchored_.resize(std::max(anchored_.size(), subtree.anchor + 1));
        anchored_[subtree.anchor] = subtree;
    }
    attach(subtree);
}

void TreeBuilder::attach(const Subtree& subtree) {
    if (open_.empty()) {
        root_ = subtree.node;
        return;
    }
    Subtree& parent = open_.back();
    parent.node->children.push_back(subtree.node);
    parent.values += subtree.values;
    parent.height = std::max(parent.height, subtree.height + 1);
}

void TreeBuilder::refuse_second_document() const {
    throw InputError(second_document_,
                     "a second YAML document starts here, and a config is one: "
                     "remove the '---', or indent this line like those above");
}

}  // namespace sluice::config

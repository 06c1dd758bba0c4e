#pragma once

#include <deque>
#include <string>
#include <string_view>
#include <vector>

#include <yaml-cpp/eventhandler.h>

#include "yaml_node.hpp"

namespace sluice::config {

/// Builds nodes from yaml-cpp's events. Its own tree would take repeated keys, aliases that loop or
/// multiply without bound, and no merge keys.
class TreeBuilder final : public YAML::EventHandler {
public:
    /// `text` is what the parser reads. The nodes go into `nodes`, and point at `file`.
    TreeBuilder(std::string_view text, const std::string& file, std::deque<YamlNode>& nodes)
        : text_(text), file_(file), nodes_(nodes) {}

    [[nodiscard]] const YamlNode* root() const { return root_; }

    void OnDocumentStart(const YAML::Mark& mark) override;
    void OnDocumentEnd() override {}
    void OnNull(const YAML::Mark& mark, YAML::anchor_t anchor) override;
    void OnAlias(const YAML::Mark& mark, YAML::anchor_t anchor) override;
    void OnScalar(const YAML::Mark& mark, const std::string& tag, YAML::anchor_t anchor,
                  const std::string& value) override;
    void OnSequenceStart(const YAML::Mark& mark, const std::string& tag, YAML::anchor_t anchor,
                         YAML::EmitterStyle::value style) override;
    void OnSequenceEnd() override;
    void OnMapStart(const YAML::Mark& mark, const std::string& tag, YAML::anchor_t anchor,
                    YAML::EmitterStyle::value style) override;
    void OnMapEnd() override;

private:
    /// A value, and what it would come to with its aliases written out.
    struct Subtree {
        YamlNode* node = nullptr;
        YAML::anchor_t anchor = YAML::NullAnchor;
        std::size_t values = 1;
        std::size_t height = 0;
    };

    [[nodiscard]] Location locate_mark(const YAML::Mark& mark) const;
    Subtree start(YamlNode::Kind kind, const YAML::Mark& mark, YAML::anchor_t anchor, std::size_t values = 1);
    void account(const Subtree& subtree, const YAML::Mark& mark);
    void finish(const Subtree& subtree);
    void attach(const Subtree& subtree);
    [[noreturn]] void refuse_second_document() const;

    std::string_view text_;
    const std::string& file_;
    std::deque<YamlNode>& nodes_;
    std::vector<Subtree> open_;
    std::vector<Subtree> anchored_;  ///< By anchor; without a node until the value is complete.
    std::size_t values_ = 0;
    std::size_t documents_ = 0;
    Location second_document_;
    const YamlNode* root_ = nullptr;
};

}  // namespace sluice::config

#pragma once

#include <deque>
#include <string>

#include "yaml_node.hpp"

namespace sluice::config {

/// One YAML document, parsed within the limits. It owns its nodes.
class Document {
public:
    /// `text` is decoded. Throws InputError.
    Document(std::string text, std::string file);
    Document(const Document&) = delete;
    Document& operator=(const Document&) = delete;

    [[nodiscard]] const YamlNode& root() const { return *root_; }

private:
    std::string file_;
    std::deque<YamlNode> nodes_;
    const YamlNode* root_ = nullptr;
};

}  // namespace sluice::config

#pragma once

#include <deque>
#include <string>

#include "node.hpp"

namespace sluice::config {

/// One YAML document, parsed within the limits. It owns its nodes.
class Document {
public:
    /// `text` is decoded. Throws InputError.
    Document(std::string text, std::string file);
    Document(const Document&) = delete;
    Document& operator=(const Document&) = delete;

    [[nodiscard]] const Node& root() const { return *root_; }

private:
    std::string file_;
    std::deque<Node> nodes_;
    const Node* root_ = nullptr;
};

}  // namespace sluice::config

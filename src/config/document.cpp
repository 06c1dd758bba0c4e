#include "document.hpp"

#include <algorithm>
#include <istream>

#include <fmt/format.h>
#include <yaml-cpp/exceptions.h>
#include <yaml-cpp/parser.h>

#include "sluice/config/limits.hpp"
#include "sluice/text/encoding.hpp"
#include "tree_builder.hpp"

namespace sluice::config {
namespace {

/// Feeds text to yaml-cpp, and stops it if it reads far without making a node. It queues every token of a
/// bracketed value that might turn out to be a key, at some 200 bytes for each `[`.
class MeteredText final : public std::streambuf {
public:
    MeteredText(std::string& text, const std::string& file, const std::deque<YamlNode>& nodes)
        : text_(text), file_(file), nodes_(nodes) {
        setg(text.data(), text.data(), text.data());
    }

private:
    int_type underflow() override {
        const std::size_t offset = gptr() - text_.data();
        const std::string_view block = std::string_view(text_).substr(offset, 4096);
        if (block.empty()) return traits_type::eof();
        if (nodes_.size() != nodes_seen_) {
            nodes_seen_ = nodes_.size();
            stalled_at_ = offset;
            marks_ = 0;
        }
        marks_ += std::ranges::count_if(block, [](char letter) {
            return std::string_view("[]{},:?&*!\"'#").find(letter) != std::string_view::npos;
        });
        if (marks_ > limits::yaml_lookahead) {
            throw InputError(
                text::locate(text_, stalled_at_, file_),
                fmt::format("a value near here is nested too deep or too long, past the limit of {} "
                            "punctuation marks: write long lists an item a line, after '- '",
                            limits::yaml_lookahead));
        }
        setg(text_.data(), gptr(), gptr() + block.size());
        return traits_type::to_int_type(block[0]);
    }

    std::string& text_;
    const std::string& file_;
    const std::deque<YamlNode>& nodes_;
    std::size_t nodes_seen_ = 0;
    std::size_t stalled_at_ = 0;
    std::size_t marks_ = 0;
};

/// Turns to spaces the tabs that yaml-cpp refuses though they indent nothing: those after a list's dash, and
/// those that lead a blank line or a comment.
void replace_harmless_tabs(std::string& text) {
    for (std::size_t line = 0; line < text.size(); line = std::min(text.find('\n', line), text.size()) + 1) {
        const std::size_t first = std::min(text.find_first_not_of(" \t", line), text.size());
        if (first == text.size() || text[first] == '\n' || text[first] == '#') {
            std::fill(&text[line], &text[first], ' ');
        } else if (text.compare(first, 2, "-\t") == 0) {
            text[first + 1] = ' ';
        }
    }
}

/// Works around the cases where yaml-cpp 0.7 silently misreads, or refuses what YAML allows.
void prepare_for_parser(std::string& text, const std::string& file) {
    // It takes \x04 for the end of the file.
    const auto control = std::ranges::find_if(
        text, [](unsigned char letter) { return letter < ' ' && letter != '\n' && letter != '\t'; });
    if (control != text.end()) {
        throw InputError(text::locate(text, control - text.begin(), file),
                         "YAML allows no control character such as " + quote({&*control, 1}));
    }
    replace_harmless_tabs(text);
    // It misses an unclosed quote if the file ends with a line break, and skips a byte-order mark without
    // counting it.
    if (text.starts_with(text::byte_order_mark)) text.erase(0, text::byte_order_mark.size());
    text += text.ends_with('\n') ? "#" : "\n#";
}

/// Says what the user should do, since yaml-cpp's messages describe its internals.
std::string syntax_advice(const YAML::Exception& error, std::string_view text) {
    const std::size_t at = std::min<std::size_t>(error.mark.pos, text.size());
    const std::string_view line = text.substr(text.substr(0, at).rfind('\n') + 1);
    if (line.substr(0, line.find_first_not_of(" \t")).find('\t') != std::string_view::npos) {
        return "YAML is indented with spaces, and this line has a tab";
    }
    if (text.substr(0, text.find('\n', at)).find("\xc2\xa0") != std::string_view::npos) {
        return "there is a no-break space on or above this line, which YAML does not take for a space";
    }
    if (error.msg.starts_with(YAML::ErrorMsg::INVALID_ESCAPE)) return "put a pattern in single quotes";
    if (error.msg == YAML::ErrorMsg::EOF_IN_SCALAR)
        return "a quote that opens here or just after is never closed";
    if (error.msg.starts_with(YAML::ErrorMsg::UNKNOWN_ANCHOR))
        return "define it above, or quote a value that starts with '*'";
    if (error.msg == YAML::ErrorMsg::END_OF_MAP_FLOW || error.msg == YAML::ErrorMsg::END_OF_SEQ_FLOW) {
        return "look for a missing bracket or comma at or before this place, and quote values with "
               "punctuation";
    }
    return "check the indentation here, and quote values with punctuation";
}

}  // namespace

Document::Document(std::string text, std::string file) : file_(std::move(file)) {
    prepare_for_parser(text, file_);
    MeteredText buffer(text, file_, nodes_);
    std::istream stream(&buffer);
    TreeBuilder builder(text, file_, nodes_);
    try {
        YAML::Parser parser(stream);
        while (parser.HandleNextDocument(builder)) {
        }
    } catch (const YAML::Exception& error) {
        // At the end of the text, the last value that was understood is the better clue.
        const bool at_end = static_cast<std::size_t>(error.mark.pos) + 1 >= text.size() && !nodes_.empty();
        throw InputError(
            at_end ? nodes_.back().where() : text::locate(text, error.mark.pos, file_),
            fmt::format("not valid YAML ({}): {}", printable(error.msg), syntax_advice(error, text)));
    }
    root_ = builder.root();
    if (root_ == nullptr || root_->is_null())
        root_ = &nodes_.emplace_back(YamlNode{.line = 1, .column = 1, .file = &file_});
}

}  // namespace sluice::config

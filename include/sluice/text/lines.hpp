#pragma once

#include <string>
#include <string_view>

#include "sluice/text/input_error.hpp"

namespace sluice::text {

/// A piece of a rule, route or set file, and its place.
struct Word {
    std::string_view text;
    std::uint32_t line = 0;
    std::uint32_t column = 0;
};

/// Walks decoded text a line and a word at a time, passing over blank lines and comments.
class Lines {
public:
    Lines(std::string_view text, const std::string& file) : unread_(text), file_(file) {}

    /// Moves to the next line with a word on it, if there is one.
    bool next();
    /// What is left of the line, from its next word on.
    [[nodiscard]] std::string_view rest() const { return rest_; }

    /// The next word of the line, which is empty at its end.
    Word word();
    /// As word(), but the line may not end here. `what` names the word, as in "a gateway".
    Word expect(std::string_view what);

    [[nodiscard]] Location where(const Word& word) const { return {file_, word.line, word.column}; }
    [[noreturn]] void fail(const Word& word, const std::string& problem) const {
        throw InputError(where(word), problem);
    }

    /// `parse(word.text)`, with the word's place put before any error.
    template <typename Parse>
    auto as(const Word& word, Parse parse) const {
        try {
            return parse(word.text);
        } catch (const InputError& error) {
            refuse(word, error);
        }
    }

private:
    [[noreturn]] void refuse(const Word& word, const InputError& error) const;
    void skip_blanks();

    std::string_view unread_;
    std::string_view rest_;
    const char* line_start_ = nullptr;
    std::uint32_t line_ = 0;
    const std::string& file_;
};

}  // namespace sluice::text

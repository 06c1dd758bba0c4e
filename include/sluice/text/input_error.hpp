#pragma once

#include <cstdint>
#include <stdexcept>
#include <string>

#include "sluice/text/printable.hpp"

namespace sluice {

/// A place in a file. Lines and columns count from 1; zero means not known.
struct Location {
    std::string file;
    std::uint32_t line = 0;
    std::uint32_t column = 0;

    bool operator==(const Location&) const = default;
};

/// `file:line:column`, or as much of it as is known.
inline std::string to_string(const Location& where) {
    std::string text = where.file;
    if (where.line != 0) text += ':' + std::to_string(where.line);
    if (where.column != 0) text += ':' + std::to_string(where.column);
    return text;
}

/// `file:line`, which is enough to find a rule or a route.
inline std::string line_of(const Location& where) {
    return to_string(Location{where.file, where.line});
}

/// `file:line:column: remark`, the form of every error and notice about a file.
inline std::string remark_at(const Location& where, const std::string& remark) {
    return printable(to_string(where)) + ": " + remark;
}

/// A wrong call, config or input file: exit status 2. The message says what is wrong and how to fix it.
class InputError : public std::runtime_error {
public:
    using std::runtime_error::runtime_error;
    InputError(const Location& where, const std::string& problem)
        : std::runtime_error(remark_at(where, problem)) {}
};

}  // namespace sluice

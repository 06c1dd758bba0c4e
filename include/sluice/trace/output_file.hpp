#pragma once

#include <cstdio>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "sluice/packet/bytes.hpp"

namespace sluice::trace {

/// A buffered file whose every failure is an exception. It is complete only once close() has returned.
class OutputFile {
public:
    /// Creates or empties the file; `-` is standard output. Throws InputError if it cannot.
    explicit OutputFile(const std::string& path);

    /// These throw std::runtime_error.
    void write(packet::Bytes bytes);
    void write(std::string_view text);
    void flush();
    void close();

private:
    struct Closer {
        void operator()(std::FILE* file) const { std::fclose(file); }
    };
    [[noreturn]] void fail() const;

    std::string name_;
    std::unique_ptr<std::FILE, Closer> file_;
};

/// Throws InputError if an output is the same file as an input or another output, under whatever
/// name. Call it before opening any output. `-` is standard input or output, and empty paths are ignored.
void refuse_overwriting(const std::vector<std::string>& inputs, const std::vector<std::string>& outputs);

}  // namespace sluice::trace

#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "sluice/packet/bytes.hpp"

namespace sluice::trace {

/// Somewhere that bytes come from, in order. All errors are config::InputError.
class ByteSource {
public:
    virtual ~ByteSource() = default;

    /// Fills some of `into` and returns how much. Zero is the end.
    virtual std::size_t read(std::span<std::uint8_t> into) = 0;
    /// From 0 to 1, where the length is known.
    [[nodiscard]] virtual std::optional<double> share_read() const { return std::nullopt; }
    /// After the end: whether the source knows that there should have been more.
    [[nodiscard]] virtual bool cut_off() const { return false; }
};

/// A file, pipe or block of memory, with as much look-ahead as its reader asks for.
class ByteStream {
public:
    ByteStream(std::string name, std::unique_ptr<ByteSource> source);
    /// `-` is standard input.
    static ByteStream open(const std::string& path);
    /// `bytes` must outlive the stream.
    static ByteStream over(packet::Bytes bytes, std::string name);

    /// The next `count` bytes, or fewer at the end. They stay valid until the next peek().
    packet::Bytes peek(std::size_t count) {
        if (end_ - start_ < count) refill(count);
        return buffered().first(std::min(count, end_ - start_));
    }
    /// All that can be had without reading.
    [[nodiscard]] packet::Bytes buffered() const { return {buffer_.data() + start_, end_ - start_}; }
    /// Moves past bytes that peek() has shown.
    void skip(std::size_t count) {
        start_ += count;
        offset_ += count;
    }

    [[nodiscard]] const std::string& name() const { return name_; }
    [[nodiscard]] const ByteSource& source() const { return *source_; }

    /// Throws an InputError that names the stream and the present offset.
    [[noreturn]] void corrupt(const std::string& problem) const;

private:
    void refill(std::size_t count);

    std::string name_;
    std::unique_ptr<ByteSource> source_;
    std::vector<std::uint8_t> buffer_;
    std::size_t start_ = 0;
    std::size_t end_ = 0;
    std::uint64_t offset_ = 0;
    bool ended_ = false;
};

/// What `stream` holds, unpacked if it starts as gzip, zstd, xz or bzip2 data does.
ByteStream decompressed(ByteStream stream);

}  // namespace sluice::trace

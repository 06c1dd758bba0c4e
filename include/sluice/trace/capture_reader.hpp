#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "sluice/trace/capture_format.hpp"

namespace sluice::trace {

/// Streams the frames of a pcap, pcapng, ERF or TSH capture, plain or compressed, told apart by content.
///
/// The constructors and next() throw InputError if the input is not a capture, is corrupt, or has only link
/// types that carry no IP.
class CaptureReader {
public:
    /// A file or pipe; `-` is standard input.
    explicit CaptureReader(const std::string& path) : CaptureReader(text::ByteStream::open(path)) {}
    /// `bytes` must outlive the reader.
    CaptureReader(packet::Bytes bytes, std::string name)
        : CaptureReader(text::ByteStream::over(bytes, std::move(name))) {}

    /// The next frame, valid until the next call; nothing at the end.
    std::optional<Frame> next();

    [[nodiscard]] std::uint64_t frames_read() const { return frames_; }
    /// From 0 to 1; nothing for a pipe.
    [[nodiscard]] std::optional<double> share_read() const { return stream_.source().share_read(); }
    /// What the user should be told, once next() has returned nothing.
    [[nodiscard]] std::vector<std::string> warnings() const;

private:
    explicit CaptureReader(text::ByteStream stream);
    [[noreturn]] void refuse(LinkType link) const;

    text::ByteStream stream_;
    std::unique_ptr<CaptureFormat> format_;
    std::uint64_t frames_ = 0;
    std::uint64_t foreign_frames_ = 0;  ///< Those of link types that carry no IP.
    LinkType foreign_link_{};
    bool cut_off_ = false;
};

}  // namespace sluice::trace

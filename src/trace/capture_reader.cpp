#include "sluice/trace/capture_reader.hpp"

#include <fmt/core.h>

#include "sluice/text/input_error.hpp"
#include "sluice/trace/link_layer.hpp"

namespace sluice::trace {
namespace {

std::unique_ptr<CaptureFormat> recognise(text::ByteStream& stream) {
    for (const auto attempt : {recognise_pcap, recognise_pcapng, recognise_tsh, recognise_erf}) {
        if (auto format = attempt(stream)) return format;
    }
    const char* problem = stream.source().cut_off() ? "its compressed data is cut off before the first packet"
                          : stream.peek(1).empty()  ? "it is empty"
                                                    : "it is not a capture";
    throw InputError({stream.name()}, fmt::format("{}; expected pcap, pcapng, ERF or TSH, plain or "
                                                  "compressed with gzip, zstd, xz or bzip2",
                                                  problem));
}

}  // namespace

void throw_corrupt(const text::ByteStream& stream, const std::string& problem) {
    throw InputError({stream.name()},
                     fmt::format("corrupt at byte {}: {}; `editcap` or `pcapfix` may save the "
                                 "packets before it",
                                 stream.offset(), problem));
}

CaptureReader::CaptureReader(text::ByteStream stream)
    : stream_(text::decompressed(std::move(stream))), format_(recognise(stream_)) {
    const auto link = format_->only_link();
    if (link && !carries_ip(*link)) refuse(*link);
}

std::optional<Frame> CaptureReader::next() {
    std::optional<Frame> frame = format_->next(stream_);
    if (!frame) {
        cut_off_ = !stream_.buffered().empty() || stream_.source().cut_off();
        if (frames_ != 0 && foreign_frames_ == frames_) refuse(foreign_link_);
        return frame;
    }
    ++frames_;
    if (frame->link == LinkType::linux_cooked2 && frame->bytes.size() >= 8) {
        frame->interface = packet::load_be32(&frame->bytes[4]);
        frame->interface_name = {};
    }
    if (frame->link != LinkType::ethernet && !carries_ip(frame->link) && foreign_frames_++ == 0) {
        foreign_link_ = frame->link;
    }
    return frame;
}

std::vector<std::string> CaptureReader::warnings() const {
    std::vector<std::string> found;
    if (foreign_frames_ != 0) {
        found.push_back(fmt::format("{}: {} packets count as not IP, being of link types such as {}",
                                    stream_.name(), foreign_frames_, to_string(foreign_link_)));
    }
    if (cut_off_) {
        found.push_back(fmt::format("{}: the capture is cut off (truncated); its {} whole packets were read",
                                    stream_.name(), frames_));
    }
    if (stream_.source().has_trailing_data())
        found.push_back(stream_.name() + ": ignored trailing data after the compressed capture");
    return found;
}

void CaptureReader::refuse(LinkType link) const {
    throw InputError({stream_.name()},
                     fmt::format("link type {} carries no IP that Sluice can read; capture on an "
                                 "Ethernet, raw IP, loopback or PPP interface, or on `any`",
                                 to_string(link)));
}

}  // namespace sluice::trace

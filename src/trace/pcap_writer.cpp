#include "sluice/trace/pcap_writer.hpp"

#include <algorithm>

namespace sluice::trace {
namespace {

void write_words(OutputFile& file, std::initializer_list<std::uint32_t> words) {
    file.write({reinterpret_cast<const std::uint8_t*>(words.begin()), words.size() * sizeof(std::uint32_t)});
}

}  // namespace

PcapWriter::PcapWriter(const std::string& path) : file_(path) {
    constexpr std::uint32_t nanosecond_magic = 0xa1b23c4d;
    constexpr std::uint32_t version_2_4 = 0x0004'0002;
    write_words(file_, {nanosecond_magic, version_2_4, 0, 0, snap_length,
                        static_cast<std::uint32_t>(LinkType::ethernet)});
}

void PcapWriter::write(const Frame& frame) {
    constexpr std::chrono::seconds second{1};
    const auto length = static_cast<std::uint32_t>(frame.bytes.size());
    const std::uint32_t captured = std::min(length, snap_length);
    write_words(file_, {static_cast<std::uint32_t>(frame.time / second),
                        static_cast<std::uint32_t>((frame.time % second).count()), captured,
                        std::max(length, frame.wire_length)});
    file_.write(frame.bytes.first(captured));
}

}  // namespace sluice::trace

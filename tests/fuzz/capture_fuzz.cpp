// The input is a capture file in any format, compressed or not.

#include "sluice/packet/parse.hpp"
#include "sluice/trace/capture_reader.hpp"
#include "sluice/trace/link_layer.hpp"
#include "target.hpp"

namespace sluice::fuzz {
namespace {

void check_frame(trace::Frame frame) {
    require(frame.time.count() >= 0, "a frame's time is not negative");
    require(frame.bytes.size() <= frame.wire_length, "no more was captured than was on the wire");
    const Copy bytes(frame.bytes.begin(), frame.bytes.end());
    frame.bytes = bytes;

    const trace::LinkPayload payload = trace::link_payload(frame);
    require(payload.bytes.size() <= payload.wire_length, "the same holds behind the link header");
    if (const auto ip = trace::find_ip(frame))
        packet::parse_ip(ip->family, ip->bytes, ip->wire_length, packet::Origin::capture);
}

}  // namespace

void try_input(packet::Bytes input) {
    read_or_refuse("input", [input] {
        // A few compressed bytes can hold any number of frames.
        constexpr unsigned most_frames = 256;
        trace::CaptureReader reader{input, "input"};
        while (const auto frame = reader.next()) {
            check_frame(*frame);
            if (reader.frames_read() == most_frames) return;
        }
        for (const std::string& warning : reader.warnings()) require_printable(warning);
    });
}

}  // namespace sluice::fuzz

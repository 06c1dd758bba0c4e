#include <algorithm>
#include <vector>

#include <fmt/core.h>

#include "sluice/trace/capture_format.hpp"

namespace sluice::trace {
namespace {

enum BlockType : std::uint32_t {
    interface_block = 1,
    obsolete_packet_block = 2,
    simple_packet_block = 3,
    enhanced_packet_block = 6,
    section_block = 0x0a0d0d0a,
};

constexpr std::uint32_t byte_order_magic = 0x1a2b3c4d;
constexpr std::uint32_t block_framing = 12;  // The type and the length before the body, the length after it.
constexpr std::uint32_t max_block_bytes = 16 << 20;
constexpr std::size_t max_capture_interfaces = 1 << 16;

struct CaptureInterface {
    LinkType link{};
    std::uint32_t snap_length = 0;
    std::uint64_t ticks_a_second = 1'000'000;
    std::int64_t offset_seconds = 0;
    std::string name;

    [[nodiscard]] std::chrono::nanoseconds time(std::uint64_t ticks) const {
        __extension__ using Wide = __int128;
        constexpr Wide second = 1'000'000'000;
        const Wide exact = ticks * second / ticks_a_second + offset_seconds * second;
        return std::chrono::nanoseconds{static_cast<std::int64_t>(std::clamp<Wide>(exact, 0, second << 32))};
    }
};

class Pcapng final : public CaptureFormat {
public:
    std::optional<Frame> next(text::ByteStream& stream) override {
        for (packet::Bytes block = peek_block(stream); !block.empty(); block = peek_block(stream)) {
            const packet::Bytes body = block.subspan(8, block.size() - block_framing);
            const std::uint32_t type = order_.u32(block.data());
            std::optional<Frame> frame;
            if (type == section_block) interfaces_.clear();
            if (type == interface_block) add_interface(stream, body);
            if (type == simple_packet_block) frame = simple_packet(stream, body);
            if (type == enhanced_packet_block || type == obsolete_packet_block) {
                frame = timed_packet(stream, type, body);
            }
            stream.skip(block.size());
            if (frame) return frame;
        }
        return std::nullopt;
    }

private:
    /// Empty unless the whole block is there.
    packet::Bytes peek_block(text::ByteStream& stream) {
        const packet::Bytes head = stream.peek(block_framing);
        if (head.size() < block_framing) return {};
        if (order_.u32(head.data()) == section_block) {
            order_.big_endian = packet::load_be32(&head[8]) == byte_order_magic;
            if (order_.u32(&head[8]) != byte_order_magic)
                throw_corrupt(stream, "a section has no byte-order mark");
        }
        const std::uint32_t length = order_.u32(&head[4]);
        if (length < block_framing || length % 4 != 0 || length > max_block_bytes) {
            throw_corrupt(stream, fmt::format("a block claims {} bytes", length));
        }
        const packet::Bytes block = stream.peek(length);
        if (block.size() < length) return {};
        if (order_.u32(&block[length - 4]) != length) throw_corrupt(stream, "a block's two lengths differ");
        return block;
    }

    void add_interface(const text::ByteStream& stream, packet::Bytes body) {
        constexpr std::uint16_t end_of_options = 0, if_name = 2, if_tsresol = 9, if_tsoffset = 14;
        if (body.size() < 8) throw_corrupt(stream, "an interface block is too short");
        if (interfaces_.size() == max_capture_interfaces)
            throw_corrupt(stream, "a section has too many interfaces");
        CaptureInterface added{LinkType{order_.u16(body.data())}, order_.u32(&body[4])};
        for (std::size_t at = 8; at + 4 <= body.size();) {
            const std::uint16_t code = order_.u16(&body[at]);
            const std::size_t length = order_.u16(&body[at + 2]);
            at += 4;
            if (code == end_of_options) break;
            if (length > body.size() - at)
                throw_corrupt(stream, "an interface's option is longer than its block");
            if (code == if_name) added.name = name_in(body.subspan(at, length));
            if (code == if_tsresol && length == 1) added.ticks_a_second = resolution(stream, body[at]);
            if (code == if_tsoffset && length == 8) added.offset_seconds = order_.u64(&body[at]);
            at += (length + 3) / 4 * 4;
        }
        interfaces_.push_back(added);
    }

    /// Some writers end it with a zero byte.
    static std::string name_in(packet::Bytes option) {
        constexpr std::size_t longest = 256;
        option = option.first(std::min(option.size(), longest));
        return {option.begin(), std::ranges::find(option, 0)};
    }

    static std::uint64_t resolution(const text::ByteStream& stream, std::uint8_t code) {
        const unsigned base = (code & 0x80) != 0 ? 2 : 10;
        std::uint64_t ticks = 1;
        for (unsigned power = code & 0x7fU; power > 0; --power) {
            if (__builtin_mul_overflow(ticks, base, &ticks))
                throw_corrupt(stream, "a clock is impossibly fine");
        }
        return ticks;
    }

    [[nodiscard]] const CaptureInterface& interface(const text::ByteStream& stream, std::uint32_t id) const {
        if (id >= interfaces_.size())
            throw_corrupt(stream, fmt::format("a packet is of unknown interface {}", id));
        return interfaces_[id];
    }

    Frame timed_packet(const text::ByteStream& stream, std::uint32_t type, packet::Bytes body) {
        constexpr std::size_t header = 20;
        if (body.size() < header) throw_corrupt(stream, "a packet block is too short");
        const std::uint32_t id =
            type == obsolete_packet_block ? order_.u16(body.data()) : order_.u32(body.data());
        const CaptureInterface& from = interface(stream, id);
        const std::uint32_t captured = order_.u32(&body[12]);
        if (captured > body.size() - header || captured > max_frame_bytes) {
            throw_corrupt(stream,
                          fmt::format("a packet claims {} bytes in a block with {}", captured, body.size()));
        }
        time_ = from.time(std::uint64_t{order_.u32(&body[4])} << 32 | order_.u32(&body[8]));
        return {time_,
                body.subspan(header, captured),
                std::max(captured, order_.u32(&body[16])),
                from.link,
                id,
                from.name};
    }

    /// These have no time of their own, and take that of the packet before.
    [[nodiscard]] Frame simple_packet(const text::ByteStream& stream, packet::Bytes body) const {
        if (body.size() < 4) throw_corrupt(stream, "a packet block is too short");
        const CaptureInterface& from = interface(stream, 0);
        const std::uint32_t wire_length = order_.u32(body.data());
        const std::uint32_t limit = from.snap_length != 0 ? from.snap_length : max_frame_bytes;
        const auto captured = std::min<std::size_t>({wire_length, limit, max_frame_bytes, body.size() - 4});
        return {time_, body.subspan(4, captured), wire_length, from.link, 0, from.name};
    }

    ByteOrder order_;
    std::vector<CaptureInterface> interfaces_;
    std::chrono::nanoseconds time_{};
};

}  // namespace

std::unique_ptr<CaptureFormat> recognise_pcapng(text::ByteStream& stream) {
    const packet::Bytes magic = stream.peek(4);
    if (magic.size() < 4 || packet::load_be32(magic.data()) != section_block) return nullptr;
    return std::make_unique<Pcapng>();
}

}  // namespace sluice::trace

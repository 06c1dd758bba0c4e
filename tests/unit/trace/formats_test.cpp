#include <gmock/gmock.h>

#include "capture_bytes.hpp"
#include "sluice/trace/link_layer.hpp"
#include "sluice/trace/random.hpp"

namespace sluice::trace::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;

struct PcapngBytes {
    bool big_endian = false;

    [[nodiscard]] Blob n(std::uint64_t value, unsigned width) const {
        return number(value, width, big_endian);
    }
    [[nodiscard]] Blob block(std::uint32_t type, Blob body) const {
        body.resize((body.size() + 3) / 4 * 4);
        return n(type, 4) + n(body.size() + 12, 4) + body + n(body.size() + 12, 4);
    }
    [[nodiscard]] Blob section() const {
        return block(0x0a0d0d0a, n(0x1a2b3c4d, 4) + n(1, 2) + n(0, 2) + Blob(8, 0xff));
    }
    [[nodiscard]] Blob interface(std::uint16_t link, const Blob& options = {}) const {
        return block(1, n(link, 2) + Blob(6) + options);
    }
    [[nodiscard]] Blob resolution(std::uint8_t code) const { return n(9, 2) + n(1, 2) + Blob{code, 0, 0, 0}; }
    [[nodiscard]] Blob packet(std::uint32_t id, std::uint64_t ticks, const Blob& bytes) const {
        return block(6, n(id, 4) + n(ticks >> 32, 4) + n(ticks, 4) + n(bytes.size(), 4) + n(99, 4) + bytes);
    }
};

Blob erf_record(std::uint8_t type, const Blob& body, std::uint16_t wire_length) {
    return number(0x5'8000'0000, 8, false) + Blob{type, 4} + be16(16 + body.size()) + be16(0) +
           be16(wire_length) + body;
}

Blob tsh_record(const Blob& ip) {
    return number(7, 4, true) + Blob{1} + number(250'000, 3, true) + Blob(ip.begin(), ip.begin() + 36);
}

TEST(Pcap, ReadsBothByteOrdersAndBothResolutions) {
    for (const bool big_endian : {false, true}) {
        for (const auto& [magic, tick] : {std::pair{0xa1b2c3d4U, 1000}, std::pair{0xa1b23c4dU, 1}}) {
            const PcapBytes pcap{big_endian, magic};
            const Contents got =
                read_all(pcap.header(101) + pcap.record({1, 2, 3}, 1500, 2, 7) + pcap.record({4}));
            EXPECT_THAT(got.frames,
                        ElementsAre(OwnedFrame{2'000'000'000 + 7 * tick, {1, 2, 3}, 1500, LinkType::raw},
                                    OwnedFrame{0, {4}, 1, LinkType::raw}));
            EXPECT_THAT(got.warnings, IsEmpty());
        }
    }
}

TEST(Pcap, CutAtAnyByteGivesItsWholePacketsAndAWarning) {
    const PcapBytes pcap;
    const Blob file = pcap.header() + pcap.record(Blob(14)) + pcap.record(Blob(14)) + pcap.record(Blob(14));
    for (std::size_t kept = 0; kept <= 90; ++kept) {
        const Contents got = read_all({file.data(), file.data() + 24 + kept});
        EXPECT_EQ(got.error, "");
        EXPECT_EQ(got.frames.size(), kept / 30);
        EXPECT_EQ(got.warnings.size(), kept % 30 == 0 ? 0 : 1);
    }
}

TEST(Pcap, ACorruptLengthIsAnErrorWithItsOffset) {
    const PcapBytes pcap;
    EXPECT_THAT(read_all(pcap.header() + pcap.record(Blob(10)) + Blob(16, 0xff)).error,
                HasSubstr("test.cap: corrupt at byte 50: a packet claims 4294967295 bytes"));
}

TEST(Pcap, ALinkTypeWithoutIpIsNamed) {
    EXPECT_THAT(read_all(PcapBytes{}.header(253)).error, HasSubstr("NETLINK (253)"));
}

TEST(Pcapng, EachSectionAndInterfaceHasItsOwnOrderLinkAndClock) {
    const PcapngBytes little, big{true};
    const Blob offset = big.n(14, 2) + big.n(8, 2) + big.n(100, 8);
    const Contents got = read_all(
        little.section() + little.interface(1) + little.interface(101, little.resolution(9)) +
        little.packet(1, 5'000'000'001, {1}) + little.block(4, Blob(8)) + little.packet(0, 3, {2, 3}) +
        big.section() + big.interface(113, big.resolution(0x80 | 10) + offset) + big.packet(0, 1536, {4}) +
        big.block(3, big.n(3, 4) + Blob{5, 6, 7}));
    EXPECT_THAT(got.frames, ElementsAre(OwnedFrame{5'000'000'001, {1}, 99, LinkType::raw},
                                        OwnedFrame{3000, {2, 3}, 99, LinkType::ethernet},
                                        OwnedFrame{101'500'000'000, {4}, 99, LinkType::linux_cooked},
                                        OwnedFrame{101'500'000'000, {5, 6, 7}, 3, LinkType::linux_cooked}));
    EXPECT_THAT(got.warnings, IsEmpty());
}

TEST(Pcapng, ALinkTypeWithoutIpIsAWarningBesideOthersAndAnErrorAlone) {
    const PcapngBytes ng;
    const Blob foreign = ng.section() + ng.interface(253) + ng.packet(0, 0, {1}) + ng.packet(0, 0, {1});
    EXPECT_THAT(read_all(foreign).error, HasSubstr("NETLINK"));
    const Contents mixed = read_all(foreign + ng.interface(1) + ng.packet(1, 0, {1}));
    EXPECT_EQ(mixed.frames.size(), 3);
    EXPECT_THAT(mixed.warnings, ElementsAre(HasSubstr("NETLINK")));
}

TEST(Pcapng, CorruptBlocksAreErrors) {
    const PcapngBytes ng;
    const Blob start = ng.section() + ng.interface(1);
    const auto error_with = [&](std::size_t at, std::uint8_t value) {
        Blob block = ng.packet(0, 0, {1, 2, 3, 4});
        block[at] = value;
        return read_all(start + block).error;
    };
    EXPECT_THAT(error_with(7, 0x7f), HasSubstr("at byte 48: a block claims"));
    EXPECT_THAT(error_with(8, 1), HasSubstr("unknown interface 1"));
    EXPECT_THAT(error_with(20, 5), HasSubstr("a packet claims 5 bytes"));
    EXPECT_THAT(error_with(32, 0), HasSubstr("two lengths differ"));
    EXPECT_THAT(read_all(ng.section() + ng.interface(1, ng.resolution(20))).error, HasSubstr("clock"));
}

TEST(Erf, FindsIpInEachRecordType) {
    const Blob ip = sample_ip();
    const Blob snap{0xaa, 0xaa, 3, 0, 0, 0, 8, 0};
    const Contents got = read_all(
        erf_record(2, Blob(14) + be16(0x800) + ip + Blob(4), 114) + erf_record(48, Blob(8), 0) +
        erf_record(1, Blob{0xff, 3, 0, 0x21} + ip, 104) + erf_record(1, Blob{0x0f, 0, 8, 0} + ip, 104) +
        erf_record(4, Blob(4) + snap + ip, 108) + erf_record(22 | 0x80, Blob(8, 0x80) + Blob(8) + ip, 100) +
        erf_record(3, Blob(4) + snap + Blob(ip.begin(), ip.begin() + 40), 53));
    ASSERT_EQ(got.frames.size(), 6) << got.error;
    for (const OwnedFrame& frame : got.frames) {
        EXPECT_EQ(frame.nanoseconds, 5'500'000'000);
        const auto found = find_ip({{}, frame.bytes, frame.wire_length, frame.link});
        ASSERT_TRUE(found);
        EXPECT_EQ(found->wire_length, 100);
        EXPECT_TRUE(std::equal(found->bytes.begin(), found->bytes.end(), ip.begin()));
    }
}

TEST(Tsh, GivesTheFlowAlsoWhereOptionsWereLeftOut) {
    Blob with_options = sample_ip();
    with_options[0] = 0x47;
    const Contents got = read_all(tsh_record(sample_ip()) + tsh_record(with_options) + Blob(5));
    ASSERT_EQ(got.frames.size(), 2) << got.error;
    EXPECT_THAT(got.warnings, ElementsAre(HasSubstr("cut off")));
    for (const OwnedFrame& frame : got.frames) {
        EXPECT_EQ(frame.nanoseconds, 7'250'000'000);
        const auto parsed =
            parse_ip(packet::Family::ipv4, frame.bytes, frame.wire_length, packet::Origin::capture);
        EXPECT_EQ(parsed.summary.key, sample_key());
        EXPECT_EQ(parsed.fate, packet::Fate::forward);
    }
}

TEST(CaptureReader, SaysWhatItExpectedOfOtherFiles) {
    const std::string text = "interfaces:\n  - name: lan\n    device: linux:veth0\n    mtu: 1500\n";
    EXPECT_THAT(read_all({text.begin(), text.end()}).error, HasSubstr("not a capture; expected pcap"));
    EXPECT_THAT(read_all(Blob(4096)).error, HasSubstr("not a capture"));
    EXPECT_THAT(read_all({}).error, HasSubstr("empty"));
}

TEST(CaptureReader, DamageAnywhereGivesSoundFramesOrAnInputError) {
    const PcapBytes pcap;
    const PcapngBytes ng;
    const Blob ip = sample_ip();
    const Blob files[] = {pcap.header(101) + pcap.record(ip) + pcap.record(ip),
                          ng.section() + ng.interface(101, ng.resolution(9)) + ng.packet(0, 1, ip),
                          erf_record(22, ip, 100) + erf_record(3, ip, 53), tsh_record(ip) + tsh_record(ip)};
    Random random{1};
    for (int round = 0; round < 4000; ++round) {
        Blob file = random.pick(files);
        for (int change = 0; change < 3; ++change) file[random.below(file.size())] = random.bits();
        for (const OwnedFrame& frame : read_all(file).frames) {
            ASSERT_GE(frame.wire_length, frame.bytes.size());
            ASSERT_GE(frame.nanoseconds, 0);
        }
    }
}

}  // namespace
}  // namespace sluice::trace::testing

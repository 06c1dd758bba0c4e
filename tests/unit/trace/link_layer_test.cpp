#include "sluice/trace/link_layer.hpp"

#include <gtest/gtest.h>

#include "capture_bytes.hpp"

namespace sluice::trace::testing {
namespace {

using packet::Family;

struct Wrapping {
    const char* name;
    LinkType link;
    Blob header;
    Family family = Family::ipv4;
};

std::vector<Wrapping> wrappings() {
    const Blob macs(12, 2);
    const Blob ipv4 = be16(0x800);
    const Blob tag = be16(0x8100) + be16(20);
    const Blob label{0, 1, 0, 64}, last_label{0, 2, 1, 64};
    return {
        {"Ethernet", LinkType::ethernet, macs + ipv4},
        {"QinQ", LinkType::ethernet, macs + be16(0x88a8) + be16(1) + tag + be16(0x86dd), Family::ipv6},
        {"MPLS in a VLAN", LinkType::ethernet, macs + tag + be16(0x8847) + label + last_label},
        {"pseudowire", LinkType::ethernet, macs + be16(0x8847) + last_label + Blob(4) + macs + ipv4},
        {"PPPoE", LinkType::ethernet, macs + be16(0x8864) + Blob(6) + be16(0x57), Family::ipv6},
        {"802.3", LinkType::ethernet, macs + be16(108) + Blob{0xaa, 0xaa, 3, 0, 0, 0} + ipv4},
        {"raw", LinkType::raw, {}, Family::ipv6},
        {"null", LinkType::null, {30, 0, 0, 0}, Family::ipv6},
        {"null with an EtherType", LinkType::null, Blob{0x0f, 0} + ipv4},
        {"loop", LinkType::loop, {0, 0, 0, 2}},
        {"cooked", LinkType::linux_cooked, Blob(14) + ipv4},
        {"cooked v2", LinkType::linux_cooked2, ipv4 + Blob(18)},
        {"NFLOG", LinkType::nflog, {2, 0, 0, 0, 5, 0, 10, 0, 'x', 0, 0, 0, 104, 0, 9, 0}},
        {"big-endian NFLOG", LinkType::nflog, {2, 0, 0, 0, 0, 5, 0, 10, 'x', 0, 0, 0, 0, 104, 0, 9}},
        {"PPP", LinkType::ppp, {0xff, 3, 0, 0x21}},
        {"compressed PPP", LinkType::ppp, {0x21}},
        {"Cisco HDLC", LinkType::cisco_hdlc, Blob{0x0f, 0} + ipv4},
    };
}

TEST(LinkLayer, FindsIpUnderEveryWrappingAndSnapLength) {
    for (const Wrapping& wrapping : wrappings()) {
        const Blob whole = wrapping.header + sample_ip(wrapping.family);
        for (std::size_t kept = 0; kept <= whole.size(); ++kept) {
            SCOPED_TRACE(std::string{wrapping.name} + " cut at " + std::to_string(kept));
            const Blob cut(whole.data(), whole.data() + kept);
            const auto ip = find_ip({{}, cut, static_cast<std::uint32_t>(whole.size()), wrapping.link});
            if (kept == wrapping.header.size()) continue;
            ASSERT_EQ(ip.has_value(), kept > wrapping.header.size());
            if (!ip) continue;
            EXPECT_EQ(ip->family, wrapping.family);
            EXPECT_EQ(ip->bytes.data(), &cut[wrapping.header.size()]);
            EXPECT_EQ(ip->wire_length, 100);
        }
    }
}

TEST(LinkLayer, KeepsTheTypeOfWhatIsNotIp) {
    const Blob arp = Blob(14) + be16(0x806) + Blob(28);
    const Frame frame{{}, arp, 44, LinkType::linux_cooked};
    EXPECT_EQ(link_payload(frame).type, packet::EtherType::arp);
    EXPECT_EQ(link_payload(frame).bytes.size(), 28);
    EXPECT_FALSE(find_ip(frame));
}

}  // namespace
}  // namespace sluice::trace::testing

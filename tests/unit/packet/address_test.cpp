#include "sluice/packet/address.hpp"

#include <gtest/gtest.h>

namespace sluice::packet {

TEST(Address, PrintsAsItWasWritten) {
    for (const char* text : {"198.18.0.1/24", "0.0.0.0/0", "2001:db8::1/64", "::/0"}) {
        EXPECT_EQ(to_string(Prefix::parse(text).value()), text);
    }
    EXPECT_EQ(to_string(Prefix::parse("10.0.0.1").value()), "10.0.0.1/32");
    EXPECT_EQ(to_string(MacAddress::parse("02-00-00-0A-ff-01").value()), "02:00:00:0a:ff:01");
}

TEST(Address, RefusesWhatIsNotOne) {
    for (const char* text :
         {"", "10.0.0/8", "10.0.0.0/", "10.0.0.0/33", "10.0.0.0/-1", "::/129", "::/256", "1.2.3.4/8x"}) {
        EXPECT_FALSE(Prefix::parse(text)) << text;
    }
    for (const char* text : {"02:00:00:00:00", "02:00-00:00:00:01", "02:00:00:00:00:0g"}) {
        EXPECT_FALSE(MacAddress::parse(text)) << text;
    }
}

TEST(Address, PrefixHoldsExactlyItsRange) {
    for (unsigned length = 1; length <= 32; ++length) {
        const std::uint32_t first = 0x9a5c3b71U >> (32 - length) << (32 - length);
        const std::uint32_t last = first + static_cast<std::uint32_t>((1ULL << (32 - length)) - 1);
        const Prefix prefix{IpAddress::ipv4(0x9a5c3b71), static_cast<std::uint8_t>(length)};
        EXPECT_EQ(prefix.network().address, IpAddress::ipv4(first));
        EXPECT_TRUE(prefix.contains(IpAddress::ipv4(last)));
        EXPECT_FALSE(prefix.contains(IpAddress::ipv4(first - 1)));
        EXPECT_FALSE(prefix.contains(IpAddress::ipv4(last + 1)));
    }
    EXPECT_FALSE(Prefix::parse("::/0")->contains(IpAddress::ipv4(1)));
}

}  // namespace sluice::packet

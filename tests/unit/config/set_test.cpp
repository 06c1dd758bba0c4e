#include <numeric>
#include <random>

#include "samples.hpp"
#include "sluice/config/set_file.hpp"

namespace sluice::config {
namespace {

/// The set that a file gives, as prefixes or port ranges.
std::string members(const std::string& text) {
    const Set set = parse_set_file(text, "list").set;
    std::string all;
    for (const packet::Prefix& each : set.prefixes()) all += ' ' + to_string(each);
    for (const auto& [low, high] : set.ports.ranges())
        all += ' ' + std::to_string(low) + '-' + std::to_string(high);
    return all.empty() ? all : all.substr(1);
}

TEST(SetFile, ReadsAddressesAsTheyArePublished) {
    for (const char* text :
         {"192.0.2.0/24", "# list\n; more\n192.0.2.0/24 ; SBL1\n", "192.0.2.0/24\t10", "192.0.2.0/24#x",
          "192.0.2.0/24//x", "192.0.2.0/25\r\n192.0.2.128/25\r\n192.0.2.7\r\n", "192.0.2.0-192.0.2.255",
          "192.0.2.0 - 192.0.2.255 bad-net", "192.0.2.0/255.255.255.0", "192.0.2.0 255.255.255.0",
          "192.0.2.0,192.0.2.255", "192.0.2.0;192.0.2.255;ZZ", "192.0.2.0/24;x", "192.0.2.9/24",
          "network,country\n192.0.2.0/24,ZZ", "\"192.0.2.0\",\"192.0.2.255\",\"ZZ\"",
          "Start\tEnd\tNetblock\n192.000.002.000\t192.000.002.255\t24",
          "\"seen\",\"by\",\"ip\"\n\"2024-03-10 09:13:24\",\"a, #b\",\"192.0.2.0/24\""})
        EXPECT_EQ(members(text), "192.0.2.0/24") << text;
    EXPECT_EQ(members("2001:db8::1 - seen twice\n192.0.2.1-192.0.2.4"),
              "192.0.2.1/32 192.0.2.2/31 192.0.2.4/32 2001:db8::1/128");
    EXPECT_EQ(members("::/0\n0.0.0.0/0\n255.255.255.255"), "0.0.0.0/0 ::/0");
    EXPECT_EQ(members("80 http\nssh\n8000 - 8099\n81,alternative\nftp-data"), "20-20 22-22 80-81 8000-8099");
    EXPECT_EQ(members("# nothing today\n"), "");
}

TEST(SetFile, HostBitsGetOneNotice) {
    EXPECT_THAT(parse_set_file("192.0.2.0/24\n10.0.0.1/8\n11.0.0.1/8\n", "list").notices,
                ElementsAre(AllOf(StartsWith("list:2:1: "), HasSubstr("host bits"), HasSubstr("1 more"))));
}

TEST(SetFile, RefusesWhatItCouldMisread) {
    const std::pair<const char*, const char*> cases[] = {
        {"<!DOCTYPE html>\n<p>192.0.2.1", "list:1:1: this is a web page"},
        {"{\"cidr\":\"192.0.2.0/24\"}", "list:1:1: this is JSON"},
        {"Too many requests from 192.0.2.1", "list:1:1: 'Too' is neither"},
        {"192.0.2.1\n192.0.2.999", "list:2:1: '192.0.2.999' is not a prefix"},
        {"192.0.2.999\n192.0.2.1", "list:1:1: '192.0.2.999' is not a prefix"},
        {"192.0.2.1, 198.51.100.1", "list:1:12: the line seems to have several"},
        {"192.0.2.1,192.0.2.5,192.0.2.9", "list:1:21: the line seems to have several"},
        {"192.0.2.0 / 24", "list:1:11: the line seems to have several"},
        {"192.0.2.1-50", "list:1:11: '50' is not an IP address"},
        {"192.0.2.9-192.0.2.1", "list:1:11: 192.0.2.9 to 192.0.2.1 is not a range"},
        {"192.0.2.0/255.0.255.0", "list:1:1: "},
        {"80,443", "list:1:1: the line seems to have several"}};
    for (const auto& [text, start] : cases)
        EXPECT_THAT(refusal_of([given = text] { members(given); }), StartsWith(start));
}

TEST(Sets, AFailedDownloadIsRefused) {
    const auto with = [](const std::string& keys, const std::string& contents) {
        return refusal(
            two_ports + "sets: {bad: {file: list" + keys + "}}\nrules: [{src: $bad, action: drop}]",
            {{"list", contents}});
    };
    EXPECT_THAT(with("", "# none\n"), AllOf(StartsWith("config.yaml:4:"), HasSubstr("optional: true")));
    EXPECT_EQ(with(", optional: true", ""), "accepted");
    EXPECT_THAT(with(", optional: true", "<html>"), HasSubstr("web page"));
    EXPECT_THAT(with(", optional: true", "404: Not Found"), StartsWith("list:1:1: "));
    EXPECT_THAT(with("", "429 Too Many Requests"), HasSubstr("is a set of ports"));
}

TEST(Sets, SmallOnesJoinTheListAndAnEmptyOneMatchesNothing) {
    const Config config = parse_config(two_ports + R"(
sets: {one: 10.0.0.1, few: [$one, 10.0.0.2-10.0.0.3], web: [http, 8000-8099], none: []}
rules: [{src: [$few, "::1"], dport: $web}, {dst: $none}])");
    EXPECT_EQ((*config.rules)[0].match,
              (Match{.src = {prefix("10.0.0.1"), prefix("10.0.0.2/31"), prefix("::1")},
                     .dport = {{80, 80}, {8000, 8099}}}));
    EXPECT_EQ((*config.rules)[1].match, (Match{.sets = {{"dst", config.sets.at("none")}}}));
}

TEST(Intervals, AgreeWithATableOfEveryNumber) {
    std::mt19937 random{1};
    for (const unsigned count : {0, 1, 2, 30, 3000}) {
        std::vector<Range<std::uint16_t>> ranges;
        std::vector<bool> table(65536);
        while (ranges.size() < count) {
            const unsigned low = ranges.size() == 1 ? 0 : ranges.size() == 2 ? 65530 : random() % 65536;
            const unsigned high = std::min<unsigned>(65535, low + random() % 40);
            ranges.push_back({static_cast<std::uint16_t>(low), static_cast<std::uint16_t>(high)});
            std::fill(table.begin() + low, table.begin() + high + 1, true);
        }
        const Intervals<std::uint16_t> set{ranges};
        std::array<std::uint16_t, cache::max_burst> values{};
        for (unsigned first = 0; first < table.size(); first += values.size()) {
            std::iota(values.begin(), values.end(), first);
            ASSERT_EQ(
                set.find(values.data(), ~cache::BurstMask{0}),
                cache::packets_where(values.size(), [&](std::size_t i) -> bool { return table[first + i]; }));
        }
    }
}

}  // namespace
}  // namespace sluice::config

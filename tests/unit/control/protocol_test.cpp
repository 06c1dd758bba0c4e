#include <random>

#include <gmock/gmock.h>

#include "sluice/control/http.hpp"
#include "sluice/control/request.hpp"

namespace sluice::control {
namespace {

using Kind = Request::Kind;
using testing::EndsWith;
using testing::HasSubstr;
using testing::StartsWith;

TEST(Request, EveryKindComesBackAsItWent) {
    for (const Request& request : {Request{Kind::status},
                                   {Kind::status_json},
                                   {Kind::neighbors},
                                   {Kind::neighbors_json},
                                   {Kind::reload},
                                   {Kind::connections_json},
                                   {Kind::routes, 0, {{"address", "::1"}}},
                                   {Kind::explain_json, 0, {{"in", "a=b c\n"}, {"payload", ""}}},
                                   {Kind::top, 0},
                                   {Kind::top, 65535}}) {
        EXPECT_TRUE(is_whole_request(encode(request)));
        EXPECT_EQ(parse_request(encode(request)), request);
    }
    EXPECT_EQ(parse_request("reload\r\n"), Request{Kind::reload});
}

TEST(Request, AnythingElseIsRefused) {
    for (const char* bytes :
         {"", "\n", "reload", "reload now\n", " reload\n", "reload\nreload\n", "top\n", "top \n", "top -1\n",
          "top 65536\n", "top 2 4\n", "top24\n", "routes a=0\n", "routes a=zz\n", "a=00\n"}) {
        EXPECT_EQ(parse_request(bytes), std::nullopt) << bytes;
    }
}

TEST(Request, NeitherKindGrowsWithoutEnd) {
    EXPECT_FALSE(is_whole_request("stat"));
    EXPECT_TRUE(is_whole_request(std::string(300'000, 'x')));
    EXPECT_FALSE(is_whole_http_request("GET /metrics HTTP/1.1\r\nHost: a\r\n"));
    EXPECT_TRUE(is_whole_http_request(std::string(20'000, 'x')));
}

TEST(Reply, OneCutShortIsNeverTakenForWhole) {
    const Reply reply{Reply::Outcome::invalid, "two\nlines 12\n"};
    const std::string bytes = encode(reply);
    std::string_view whole = bytes;
    EXPECT_EQ(take_reply(whole), reply);
    EXPECT_EQ(whole, "");
    for (std::size_t size = 0; size < bytes.size(); ++size) {
        std::string_view part{bytes.data(), size};
        EXPECT_EQ(take_reply(part), std::nullopt);
    }
}

std::string served(std::string_view request) {
    return http_response(request, [] { return "up 1\n"; });
}

TEST(Http, ServesMetricsAndNothingElse) {
    EXPECT_THAT(
        served("GET /metrics HTTP/1.1\r\nHost: a\r\n\r\n"),
        AllOf(StartsWith("HTTP/1.1 200"), HasSubstr("Content-Length: 5\r\n"), EndsWith("\r\n\r\nup 1\n")));
    EXPECT_THAT(served("GET /metrics?a=b HTTP/1.0\n\n"), EndsWith("up 1\n"));
    EXPECT_THAT(served("HEAD /metrics HTTP/1.1\r\n\r\n"),
                AllOf(HasSubstr("Length: 5\r\n"), EndsWith("\r\n\r\n")));
    EXPECT_THAT(served("GET /reload HTTP/1.1\r\n\r\n"), StartsWith("HTTP/1.1 404"));
    EXPECT_THAT(served("POST /metrics HTTP/1.1\r\n\r\n"), StartsWith("HTTP/1.1 405"));
    EXPECT_THAT(served("GET HTTP/1.1\r\n\r\n"), StartsWith("HTTP/1.1 400"));
    EXPECT_THAT(served("GET /metrics HTTP/1.1\r\n"), StartsWith("HTTP/1.1 400"));
}

TEST(Request, DamagedBytesAreRefusedOrMeanWhatTheySay) {
    std::mt19937 random{4};
    const std::array<std::string, 3> seeds{"top 24\n", "status json\n", "GET /metrics HTTP/1.1\r\n\r\n"};
    for (int round = 0; round < 20'000; ++round) {
        std::string bytes = seeds[random() % seeds.size()];
        bytes.replace(random() % bytes.size(), random() % 3, random() % 3, static_cast<char>(random()));
        if (const auto request = parse_request(bytes)) {
            EXPECT_THAT(bytes, StartsWith(encode(*request).substr(0, 4)));
        }
        EXPECT_THAT(served(bytes), StartsWith("HTTP/1.1 "));
    }
}

}  // namespace
}  // namespace sluice::control

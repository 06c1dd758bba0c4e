#include "sluice/kernel/route_mirror.hpp"

#include <gmock/gmock.h>

namespace sluice::kernel {
namespace {

Route route_to(const char* prefix) {
    return {.prefix = packet::Prefix::parse(prefix).value()};
}

TEST(RouteMirror, AWithdrawalDoesNotOvertakeItsReplacementInALaterBatch) {
    RouteMirror mirror;
    mirror.apply(route_to("198.18.0.0/24"), false);
    mirror.apply(route_to("0.0.0.0/0"), false);
    mirror.apply(route_to("198.18.0.0/24"), true);

    std::vector<std::string> changes;
    while (mirror.backlog() != 0) {
        const RouteMirror::Batch batch = mirror.begin_batch(1);
        for (const auto& [prefix, code] : batch.routes)
            changes.push_back((code ? "add " : "withdraw ") + to_string(prefix));
        mirror.finish_batch(batch);
    }
    EXPECT_THAT(changes, testing::ElementsAre("add 0.0.0.0/0", "withdraw 198.18.0.0/24"));
}

}  // namespace
}  // namespace sluice::kernel

#include <gtest/gtest.h>

#include "fixture.hpp"

namespace sluice::test {
namespace {

class GatewayProbes : public testing::TestWithParam<const char*>, protected HostFixture {
protected:
    /// Lets time pass, while the gateway answers every `nth` probe, or with zero none. Returns the count of
    /// probes.
    unsigned run(std::chrono::milliseconds time, unsigned nth) {
        unsigned probes = 0;
        for (const host::Time end = now + time; now < end;) {
            monitor.watch({&gateway, 1});
            monitor.tick(now += std::chrono::milliseconds{101});
            for (const host::Buffer& frame : take_sent()) {
                const auto probe = std::get<host::Solicitation>(host::read_discovery({lan, frame}));
                EXPECT_EQ(probe.target, gateway.address);
                ++probes;
                if (nth != 0 && probes % nth == 0)
                    monitor.input({lan, host::advertisement_frame(peer_mac, probe, own_mac)});
            }
            was_silent |= !monitor.silent().empty();
        }
        return probes;
    }

    const config::OnLink gateway{lan, ip(GetParam())};
    host::GatewayMonitor& monitor = stack.gateway_monitor();
    bool was_silent = false;
};

TEST_P(GatewayProbes, AGatewayIsSilentWithinFourSecondsAndNotForSomeLoss) {
    using namespace std::chrono_literals;
    EXPECT_EQ(run(10s, 1), 10);
    run(60s, 5);
    run(1s, 1);
    EXPECT_FALSE(was_silent);
    run(3700ms, 0);
    EXPECT_EQ(monitor.silent(), std::vector{gateway});
    EXPECT_EQ(run(10s, 0), 10);
    run(1100ms, 1);
    EXPECT_TRUE(monitor.silent().empty());
}

INSTANTIATE_TEST_SUITE_P(BothFamilies, GatewayProbes,
                         testing::Values("198.18.0.2", "2001:db8::2", "fe80::2"));

}  // namespace
}  // namespace sluice::test

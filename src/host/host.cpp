#include "sluice/host/host.hpp"

#include <thread>

namespace sluice::host {

class Host::Loop {
public:
    explicit Loop(dataplane::Dataplane& watched) : dataplane(watched) {}

    dataplane::Dataplane& dataplane;

private:
    std::jthread thread_{[this](const std::stop_token& stop) {
        while (!stop.stop_requested()) {
            dataplane.check_links();
            dataplane.host_channel().discard();
            dataplane.host_channel().wait(std::chrono::milliseconds{100});
        }
    }};
};

Host::Host(dataplane::Dataplane& dataplane, const dataplane::MbufPool& /*pool*/)
    : loop_(std::make_unique<Loop>(dataplane)) {}

Host::~Host() = default;

std::vector<NeighborReport> Host::neighbors() const {
    std::vector<NeighborReport> reports;
    const auto snapshot = loop_->dataplane.snapshot();
    for (const auto& fixed : snapshot->config->neighbors) reports.push_back({fixed.at, fixed.mac});
    return reports;
}

Counts Host::counts() const {
    return {};
}

}  // namespace sluice::host

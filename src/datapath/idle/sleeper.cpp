#include "sluice/datapath/idle/sleeper.hpp"

namespace sluice::datapath {

void Sleeper::watch(port::Port& port, port::QueueId queue) {
    const std::optional<int> descriptor = port.rx_descriptor(queue);
    watches_all_ &= descriptor.has_value();
    if (!descriptor) return;
    poller_.watch(*descriptor);
    queues_.emplace_back(&port, queue);
}

void Sleeper::set_interrupts(bool enabled) {
    interrupts_enabled_ = enabled;
    will_wake_ = watches_all_;
    for (const auto& [port, queue] : queues_) will_wake_ &= port->set_rx_interrupt(queue, enabled);
}

}  // namespace sluice::datapath

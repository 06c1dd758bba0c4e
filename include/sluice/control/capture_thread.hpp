#pragma once

#include "sluice/control/stream.hpp"
#include "sluice/runtime/kernel_thread.hpp"

namespace sluice::control {

/// Serves one `sluice capture`, until its count is reached, its client shuts its end, or this is destroyed.
///
/// The client gets a run of replies: a header, which may be empty; lines or pcapng blocks; an empty one; and
/// a summary.
class CaptureThread {
public:
    static constexpr std::size_t most_at_once = 8;

    /// Throws InputError for a wrong argument other than the filter. The references must outlive it.
    CaptureThread(const Request& request, int client, runtime::Dataplane& dataplane,
                  const runtime::KernelThread* linux_side);

    [[nodiscard]] bool is_over() const { return stream_.is_over(); }

private:
    void run(const Stream& stream);
    void send_records(const Stream& stream);
    void follow_config();
    /// The next part of the output, which is empty if no record waits.
    std::string take_records();
    std::optional<packet::Prefix> route_to(const packet::IpAddress& dst);

    runtime::Dataplane& dataplane_;
    const runtime::KernelThread* linux_;
    std::shared_ptr<const config::Config> config_;
    std::optional<route::RouteFinder> routes_;  ///< Of `config_`.
    std::string filter_;
    std::shared_ptr<capture::Capture> capture_;
    bool as_pcapng_ = false;
    std::uint64_t wanted_;
    std::uint64_t taken_ = 0;
    Stream stream_;
};

}  // namespace sluice::control

#include "sluice/trace/progress.hpp"

#include <cstdio>

#include <fmt/core.h>
#include <unistd.h>

namespace sluice::trace {
namespace {

constexpr std::chrono::milliseconds draw_interval{100};
constexpr const char* wipe_line = "\r\x1b[K";

}  // namespace

Progress::Progress(std::string activity, std::string unit)
    : activity_(std::move(activity)),
      unit_(std::move(unit)),
      next_draw_(std::chrono::steady_clock::now() + draw_interval),
      on_terminal_(::isatty(STDERR_FILENO) != 0) {}

Progress::~Progress() {
    if (drawn_) std::fputs(wipe_line, stderr);
}

void Progress::update(std::uint64_t count, std::optional<double> share) {
    if (!on_terminal_) return;
    const auto now = std::chrono::steady_clock::now();
    if (now < next_draw_) return;
    next_draw_ = now + draw_interval;
    drawn_ = true;
    const std::string percent = share ? fmt::format(", {:.0f}%", *share * 100) : "";
    std::fputs(fmt::format("{}{}: {} {}{}", wipe_line, activity_, count, unit_, percent).c_str(), stderr);
}

}  // namespace sluice::trace

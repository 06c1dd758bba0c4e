#pragma once

#include <cstddef>
#include <stdexcept>
#include <string>
#include <string_view>

#include <sys/resource.h>

/// Checks and limits that make building a table fail with an error before memory runs out.
namespace sluice::os {

inline constexpr std::size_t huge_page = 2 << 20;

class OutOfMemory : public std::runtime_error {
public:
    /// `what` completes "not enough memory for".
    explicit OutOfMemory(const std::string& what);
};

/// Bytes that the process can still touch without triggering the OOM killer, in the machine and its cgroups.
std::size_t available_memory();

/// Throws OutOfMemory unless available_memory() covers `bytes`.
void require_memory(std::size_t bytes, const std::string& what);

/// While it lives, malloc fails once the process has grown by `bytes`. This is the only way to bound
/// Hyperscan's compiler.
/// It does nothing under a sanitizer, whose allocator would abort.
class GrowthCap {
public:
    explicit GrowthCap(std::size_t bytes);
    GrowthCap(const GrowthCap&) = delete;
    GrowthCap& operator=(const GrowthCap&) = delete;
    ~GrowthCap();

private:
    rlimit before_{};
};

}  // namespace sluice::os

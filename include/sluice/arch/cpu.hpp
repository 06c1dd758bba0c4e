#pragma once

/// All intrinsics and assembly are in this folder. Each function has a version in `arch::portable`, and one
/// with the same results in `arch::x86`. Callers write `arch::NAME`, which is the x86 version unless the CPU
/// is of another kind or SLUICE_PORTABLE is defined.

#if defined(__x86_64__) && !defined(SLUICE_PORTABLE)
#include <immintrin.h>

#define SLUICE_X86
/// These two attributes mark a function that may run only if has_avx2(), or has_wide_vectors(), is true.
#define SLUICE_AVX2 gnu::target("avx2")
#define SLUICE_WIDE_VECTORS gnu::target("avx512vbmi,avx512bw,avx512vl,bmi,bmi2")
#else
#define SLUICE_AVX2
#define SLUICE_WIDE_VECTORS
#endif

namespace sluice::arch {

namespace portable {

constexpr bool has_avx2() {
    return false;
}

constexpr bool has_wide_vectors() {
    return false;
}

}  // namespace portable

#ifdef SLUICE_X86
namespace x86 {

inline bool has_avx2() {
    return __builtin_cpu_supports("avx2");
}

/// Whether the CPU has AVX-512 with VBMI. CPUs with only the older parts of AVX-512 lower their clock to run
/// it.
inline bool has_wide_vectors() {
    return __builtin_cpu_supports("avx512vbmi") && __builtin_cpu_supports("bmi2");
}

}  // namespace x86

using namespace x86;
#else
using namespace portable;
#endif

}  // namespace sluice::arch

#pragma once

#include <atomic>
#include <bit>
#include <cstddef>
#include <cstdint>

#include "sluice/arch/cpu.hpp"

/// Operations on single words, for which GCC 12 generates more instructions than x86 needs.
namespace sluice::arch {

namespace portable {

/// Shifts `mask` left, and sets its lowest bit if `value` is zero.
inline void append_is_zero(std::uint64_t& mask, std::uint32_t value) {
    mask = mask * 2 + (value == 0);
}

/// The position of the lowest set bit. `word` must not be zero.
inline std::size_t lowest_set_bit(std::uint64_t word) {
    return std::countr_zero(word);
}

/// Adds with end-around carry, as the Internet checksum does.
inline std::uint64_t ones_complement_sum(std::uint64_t a, std::uint64_t b, std::uint32_t c) {
    const auto add = [](std::uint64_t x, std::uint64_t y) { return x + y + (x + y < x); };
    return add(add(a, b), c);
}

/// Adds to a counter that only this thread writes. Other memory accesses are not ordered against it.
inline void add_unordered(std::atomic<std::uint64_t>& counter, std::uint64_t amount) {
    counter.store(counter.load(std::memory_order_relaxed) + amount, std::memory_order_relaxed);
}

/// Returns `object`. The x86 version also makes the compiler keep its address in one register, where GCC 12
/// would compute the address of each field separately and run out of registers.
template <class T>
T& in_register(T& object) {
    return object;
}

}  // namespace portable

#ifdef SLUICE_X86
namespace x86 {

inline void append_is_zero(std::uint64_t& mask, std::uint32_t value) {
    asm("cmp $1, %1; adc %0, %0" : "+r"(mask) : "r"(value) : "cc");
}

inline std::size_t lowest_set_bit(std::uint64_t word) {
    asm("rep bsf %0, %0" : "+r"(word) : : "cc");
    return word;
}

inline std::uint64_t ones_complement_sum(std::uint64_t a, std::uint64_t b, std::uint32_t c) {
    asm("addq %1, %0; adcq %2, %0; adcq $0, %0" : "+&r"(a) : "rm"(b), "r"(std::uint64_t{c}) : "cc");
    return a;
}

inline void add_unordered(std::atomic<std::uint64_t>& counter, std::uint64_t amount) {
    asm("addq %1, %0" : "+m"(counter) : "er"(amount));
}

template <class T>
T& in_register(T& object) {
    T* address = &object;
    asm("" : "+r"(address));
    return *address;
}

}  // namespace x86
#endif

}  // namespace sluice::arch

#include "sluice/capture/filter.hpp"

#include <array>
#include <cstring>

#include <fmt/format.h>
#include <pcap/pcap.h>

#include "sluice/arch/vector128.hpp"
#include "sluice/text/input_error.hpp"
#include "sluice/text/printable.hpp"

namespace sluice::capture {

using cache::BurstMask;

namespace {

/// A register of the filter's machine, for each packet of a burst.
using Registers = std::array<std::uint32_t, cache::max_burst>;
using FourRegisters = arch::Uint32x4;

/// `test` takes four at a time.
BurstMask registers_where(const Registers& registers, auto test) {
    BurstMask mask = 0;
#pragma GCC unroll 16
    for (std::size_t i = 0; i < cache::max_burst; i += 4) {
        FourRegisters four;
        std::memcpy(&four, &registers[i], sizeof four);
        mask |= static_cast<BurstMask>(arch::sign_bits(arch::Int32x4(test(four)))) << i;
    }
    return mask;
}

[[gnu::always_inline]] inline void for_each_of(BurstMask mask, auto visit) {
    if (mask != ~BurstMask{0}) return cache::for_each_packet(mask, visit);
#pragma GCC unroll 8
    for (std::size_t i = 0; i < cache::max_burst; ++i) visit(i);
}

bool has_vlan_keyword(std::string_view expression) {
    constexpr std::string_view separators = " \t\r\n()!&|";
    for (std::size_t at = 0; at < expression.size();) {
        const std::string_view word = expression.substr(at, expression.find_first_of(separators, at) - at);
        if (word == "vlan") return true;
        at += word.size() + 1;
    }
    return false;
}

/// In libpcap, `vlan` moves the offsets for all that follows it, so the untagged case must come first.
std::string looking_past_tags(const std::string& expression, Filter::Tagged tagged) {
    if (tagged == Filter::Tagged::none || expression.find_first_not_of(" \t\r\n") == std::string::npos ||
        has_vlan_keyword(expression))
        return expression;
    if (tagged == Filter::Tagged::all) return fmt::format("vlan and ({})", expression);
    return fmt::format("(ether[12:2] != 0x8100 and ({0})) or (vlan and ({0}))", expression);
}

}  // namespace

Filter::Filter(const std::string& expression, Tagged tagged) {
    static_assert(sizeof(Instruction) == sizeof(bpf_insn));
    const std::unique_ptr<pcap_t, decltype(&pcap_close)> pcap{pcap_open_dead(DLT_EN10MB, UINT16_MAX),
                                                              &pcap_close};
    if (!pcap) throw std::bad_alloc{};
    bpf_program compiled{};
    if (pcap_compile(pcap.get(), &compiled, looking_past_tags(expression, tagged).c_str(), 1,
                     PCAP_NETMASK_UNKNOWN) != 0)
        throw InputError("the filter " + quote(expression) + ": " + printable(pcap_geterr(pcap.get())) +
                         "; see `man pcap-filter`");
    const std::unique_ptr<bpf_program, decltype(&pcap_freecode)> owner{&compiled, &pcap_freecode};
    program_.resize(compiled.bf_len);
    std::memcpy(program_.data(), compiled.bf_insns, compiled.bf_len * sizeof(bpf_insn));
    for (std::size_t at = 0; at < program_.size(); ++at) {
        if (program_[at].code == (BPF_JMP | BPF_JA) && program_[at].k >= program_.size() - at)
            throw InputError("the filter " + quote(expression) +
                             " has a loop, which could hold up forwarding; write `proto` for `protochain`");
    }
}

bool Filter::matches(packet::Bytes start, std::uint32_t length) const {
    const bpf_program program{static_cast<u_int>(program_.size()),
                              const_cast<bpf_insn*>(reinterpret_cast<const bpf_insn*>(program_.data()))};
    const pcap_pkthdr lengths{.caplen = static_cast<std::uint32_t>(start.size()), .len = length};
    return pcap_offline_filter(&program, &lengths, start.data()) != 0;
}

BurstMask Filter::candidates(rte_mbuf* const* frames, BurstMask mask) const {
    Frames starts;
    for_each_of(mask, [&](std::size_t i) { starts[i] = eal::data_of(frames[i]); });
    return candidates(starts, mask);
}

// A load past a frame's end stays inside its buffer. What it reads does not matter, since libpcap refuses the
// frame.
[[gnu::flatten]] BurstMask Filter::candidates(const Frames& starts, BurstMask mask) const {
    constexpr std::size_t longest_program = 64, longest_ipv4_header = 60;
    constexpr std::size_t furthest_load = reach - longest_ipv4_header - sizeof(std::uint32_t);
    std::array<BurstMask, longest_program> waiting_at{mask};
    Registers a{}, x{};
    BurstMask refused = 0;
    for (std::size_t at = 0; at < std::min(program_.size(), longest_program); ++at) {
        const BurstMask here = waiting_at[at];
        const Instruction& step = program_[at];
        const std::uint32_t k = step.k;
        if (here == 0 || (BPF_CLASS(step.code) <= BPF_LDX && k > furthest_load)) continue;
        const auto go_on = [&](std::size_t skipped, BurstMask these) {
            if (at + 1 + skipped < longest_program) waiting_at[at + 1 + skipped] |= these;
        };
        const auto each = [&](auto work) {
            for_each_of(here, [&](std::size_t i) { work(i, starts[i]); });
            go_on(0, here);
        };
        const auto branch = [&](auto test) {
            const BurstMask holds = registers_where(a, test);
            go_on(step.if_true, here & holds);
            go_on(step.if_false, here & ~holds);
        };
        switch (step.code) {
            case BPF_LD | BPF_B | BPF_ABS: each([&](auto i, auto* data) { a[i] = data[k]; }); break;
            case BPF_LD | BPF_H | BPF_ABS:
                each([&](auto i, auto* data) { a[i] = packet::load_be16(data + k); });
                break;
            case BPF_LD | BPF_W | BPF_ABS:
                each([&](auto i, auto* data) { a[i] = packet::load_be32(data + k); });
                break;
            case BPF_LD | BPF_B | BPF_IND: each([&](auto i, auto* data) { a[i] = data[x[i] + k]; }); break;
            case BPF_LD | BPF_H | BPF_IND:
                each([&](auto i, auto* data) { a[i] = packet::load_be16(data + x[i] + k); });
                break;
            case BPF_LDX | BPF_B | BPF_MSH:
                each([&](auto i, auto* data) { x[i] = (data[k] & 0xfU) * 4; });
                break;
            case BPF_ALU | BPF_AND | BPF_K: each([&](auto i, auto*) { a[i] &= k; }); break;
            case BPF_JMP | BPF_JEQ | BPF_K: branch([k](auto value) { return value == k; }); break;
            case BPF_JMP | BPF_JGT | BPF_K: branch([k](auto value) { return value > k; }); break;
            case BPF_JMP | BPF_JGE | BPF_K: branch([k](auto value) { return value >= k; }); break;
            case BPF_JMP | BPF_JSET | BPF_K: branch([k](auto value) { return (value & k) != 0; }); break;
            case BPF_RET | BPF_K: refused |= k == 0 ? here : 0; break;
            default: break;
        }
    }
    return mask & ~refused;
}

}  // namespace sluice::capture

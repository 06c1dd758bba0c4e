#include "sluice/kernel/diversion.hpp"

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstring>
#include <tuple>
#include <vector>

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/pkt_cls.h>
#include <linux/pkt_sched.h>
#include <linux/rtnetlink.h>
#include <sys/syscall.h>

#include "sluice/port/tunnel_port.hpp"

namespace sluice::kernel {
namespace {

using port::TunnelMark;

/// An eBPF program. It starts with the packet in register 1, and returns register 0.
using Program = std::vector<bpf_insn>;

Program operator+(Program first, const Program& second) {
    first.insert(first.end(), second.begin(), second.end());
    return first;
}

Program set_register(std::uint8_t number, auto value) {
    return {{.code = BPF_ALU | BPF_MOV | BPF_K, .dst_reg = number, .imm = static_cast<std::int32_t>(value)}};
}

Program call_helper(bpf_func_id function) {
    return {{.code = BPF_JMP | BPF_CALL, .imm = function}};
}

Program exit_program() {
    return {{.code = BPF_JMP | BPF_EXIT}};
}

Program redirect_to(DeviceIndex device, int flags) {
    return set_register(1, device) + set_register(2, flags) + call_helper(BPF_FUNC_redirect) + exit_program();
}

constexpr std::int16_t mark_offset = offsetof(__sk_buff, mark);

Program if_marked(TunnelMark mark, const Program& then) {
    return Program{{.code = BPF_LDX | BPF_MEM | BPF_W, .dst_reg = 2, .src_reg = 1, .off = mark_offset},
                   {.code = BPF_JMP | BPF_JNE | BPF_K,
                    .dst_reg = 2,
                    .off = static_cast<std::int16_t>(then.size()),
                    .imm = static_cast<std::int32_t>(mark)}} +
           then;
}

/// A mark that stayed would be inherited by a packet that Linux decapsulates from this one, which would then
/// pass the ingress filter unseen. Later filters of the user's still get the packet.
Program unmark_and_pass() {
    return set_register(2, 0) +
           Program{{.code = BPF_STX | BPF_MEM | BPF_W, .dst_reg = 1, .src_reg = 2, .off = mark_offset}} +
           set_register(0, TC_ACT_UNSPEC) + exit_program();
}

Program ingress_program() {
    return if_marked(TunnelMark::to_linux, unmark_and_pass()) + set_register(0, TC_ACT_SHOT) + exit_program();
}

Program egress_program(const Link& device, DeviceIndex tap) {
    const Program add_blank_header =
        set_register(2, ETH_HLEN) + set_register(3, 0) + call_helper(BPF_FUNC_skb_change_head);
    return if_marked(TunnelMark::to_wire, unmark_and_pass()) +
           if_marked(TunnelMark::to_linux, redirect_to(device.index, BPF_F_INGRESS)) +
           (device.is_ethernet ? Program{} : add_blank_header) + redirect_to(tap, 0);
}

os::FileDescriptor load_program(const Program& program) {
    bpf_attr request;
    std::memset(&request, 0, sizeof request);  // Linux checks the whole union.
    request.prog_type = BPF_PROG_TYPE_SCHED_CLS;
    request.insn_cnt = program.size();
    request.insns = reinterpret_cast<std::uintptr_t>(program.data());
    request.license = reinterpret_cast<std::uintptr_t>("MIT");
    os::FileDescriptor loaded{static_cast<int>(::syscall(SYS_bpf, BPF_PROG_LOAD, &request, sizeof request))};
    if (!loaded) throw os::last_error("cannot load an eBPF filter, which needs CAP_SYS_ADMIN and bpf(2)");
    return loaded;
}

constexpr std::uint32_t ingress_hook = TC_H_MAKE(TC_H_CLSACT, TC_H_MIN_INGRESS);
constexpr std::uint32_t egress_hook = TC_H_MAKE(TC_H_CLSACT, TC_H_MIN_EGRESS);
constexpr std::array hooks{ingress_hook, egress_hook};
constexpr std::uint32_t filter_handle = 0x5c1ce;

port::NetlinkRequest qdisc_request(std::uint16_t type, std::uint16_t flags, DeviceIndex device) {
    const tcmsg body{.tcm_ifindex = static_cast<int>(device),
                     .tcm_handle = TC_H_MAKE(TC_H_CLSACT, 0),
                     .tcm_parent = TC_H_CLSACT};
    return port::NetlinkRequest{type, flags, body}.put(TCA_KIND, "clsact");
}

/// The filter has the first priority, since an earlier one could pass a packet to Linux.
port::NetlinkRequest filter_request(std::uint16_t type, std::uint16_t flags, DeviceIndex device,
                                    std::uint32_t hook) {
    const tcmsg body{.tcm_ifindex = static_cast<int>(device),
                     .tcm_handle = filter_handle,
                     .tcm_parent = hook,
                     .tcm_info = TC_H_MAKE(1U << 16, packet::swap16(ETH_P_ALL))};
    return port::NetlinkRequest{type, flags, body}.put(TCA_KIND, "bpf");
}

void add_filter(port::Netlink& netlink, DeviceIndex device, std::uint32_t hook, const Program& program) {
    const os::FileDescriptor loaded = load_program(program);
    port::NetlinkRequest request = filter_request(RTM_NEWTFILTER, NLM_F_CREATE | NLM_F_REPLACE, device, hook);
    request.nest(TCA_OPTIONS, [&] {
        request.put(TCA_BPF_FD, loaded.get())
            .put(TCA_BPF_NAME, "sluice")
            .put(TCA_BPF_FLAGS, std::uint32_t{TCA_BPF_FLAG_ACT_DIRECT});
    });
    if (const std::error_code error = netlink.send(request))
        throw std::system_error{error,
                                "cannot add a tc filter, which needs cls_bpf and priority 1 to be free"};
}

}  // namespace

Diversion::Diversion(port::Netlink& netlink, const Link& device, DeviceIndex tap)
    : netlink_(netlink), device_(device.index) {
    add_qdisc();
    try {
        add_filter(netlink_, device_, ingress_hook, ingress_program());
        add_filter(netlink_, device_, egress_hook, egress_program(device, tap));
    } catch (...) {
        remove();
        throw;
    }
}

void Diversion::add_qdisc() {
    port::NetlinkRequest create = qdisc_request(RTM_NEWQDISC, NLM_F_CREATE | NLM_F_EXCL, device_);
    std::error_code error = netlink_.send(create);
    made_qdisc_ = !error;
    if (error == std::errc::file_exists) {
        // This changes nothing, but fails if the qdisc is an `ingress` one, which has no egress hook.
        port::NetlinkRequest change = qdisc_request(RTM_NEWQDISC, 0, device_);
        error = netlink_.send(change);
        made_qdisc_ = !error && is_intact();  // Then a killed router has left it.
    }
    if (error)
        throw std::system_error{
            error, "cannot add a clsact qdisc; if it has an ingress qdisc, use clsact in its place"};
}

void Diversion::remove() {
    for (const std::uint32_t hook : hooks) {
        port::NetlinkRequest request = filter_request(RTM_DELTFILTER, 0, device_, hook);
        std::ignore = netlink_.send(request);
    }
    if (!made_qdisc_ || !filters_on(ingress_hook).empty() || !filters_on(egress_hook).empty()) return;
    port::NetlinkRequest request = qdisc_request(RTM_DELQDISC, 0, device_);
    std::ignore = netlink_.send(request);
}

bool Diversion::is_intact() const {
    return std::ranges::all_of(hooks, [this](std::uint32_t hook) {
        return std::ranges::count(filters_on(hook), filter_handle) != 0;
    });
}

std::vector<std::uint32_t> Diversion::filters_on(std::uint32_t hook) const {
    port::NetlinkRequest request{RTM_GETTFILTER, NLM_F_DUMP,
                                 tcmsg{.tcm_ifindex = static_cast<int>(device_), .tcm_parent = hook}};
    std::vector<std::uint32_t> handles;
    std::ignore = netlink_.send(request, [&](const nlmsghdr& message) {
        if (message.nlmsg_type == RTM_NEWTFILTER)
            handles.push_back(static_cast<const tcmsg*>(mnl_nlmsg_get_payload(&message))->tcm_handle);
    });
    return handles;
}

}  // namespace sluice::kernel

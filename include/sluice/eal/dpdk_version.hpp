#pragma once

// All that differs between the supported releases of DPDK: 22.11, 24.11 and 25.11.

#include <cstdint>

#include <rte_eth_bond.h>
#include <rte_eth_bond_8023ad.h>
#include <rte_telemetry.h>
#include <rte_version.h>
#include <sys/types.h>

namespace sluice::eal {

/// False for a DPDK newer than those that port::MemifCall and use_transparent_huge_pages() were tested with.
/// Both rely on DPDK's internals, so check them against a new release before raising the version.
inline constexpr bool dpdk_internals_are_known = RTE_VERSION < RTE_VERSION_NUM(26, 0, 0, 0);

/// rte_ring_get_memsize_elem(). From 24.11 on, DPDK declares it without `extern "C"`, so C++ cannot link to
/// it.
ssize_t ring_bytes(unsigned element_size, unsigned slots) __asm__("rte_ring_get_memsize_elem");

inline void add_to_telemetry(rte_tel_data* dictionary, const char* key, std::uint64_t value) {
#if RTE_VERSION >= RTE_VERSION_NUM(23, 3, 0, 0)
    rte_tel_data_add_dict_uint(dictionary, key, value);
#else
    rte_tel_data_add_dict_u64(dictionary, key, value);
#endif
}

#if RTE_VERSION >= RTE_VERSION_NUM(23, 11, 0, 0)
using LacpMemberInfo = struct rte_eth_bond_8023ad_member_info;
inline constexpr auto read_lacp_member = rte_eth_bond_8023ad_member_info;
inline constexpr auto add_bond_member = rte_eth_bond_member_add;
#else
using LacpMemberInfo = struct rte_eth_bond_8023ad_slave_info;
inline constexpr auto read_lacp_member = rte_eth_bond_8023ad_slave_info;
inline constexpr auto add_bond_member = rte_eth_bond_slave_add;
#endif

}  // namespace sluice::eal

#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "sluice/config/config.hpp"
#include "sluice/eal/heap.hpp"

namespace sluice::eal {

/// What the EAL has to be ready for. The default suits a dry run, and needs no privileges.
struct EalOptions {
    std::vector<config::Device> devices;  ///< Those that will be opened.
    std::size_t packet_bytes = 0;         ///< Huge pages are used if this much of them is free.
    bool telemetry = false;
    std::vector<std::string> extra_arguments;  ///< The user's; they replace ours where the two clash.
};

/// Initialises DPDK. A process can make only one Eal in its life, which must outlive every other DPDK object.
class Eal {
public:
    explicit Eal(const EalOptions& options = {});
    Eal(const Eal&) = delete;
    Eal& operator=(const Eal&) = delete;
    ~Eal();

    [[nodiscard]] Heap table_heap() const;
    /// Where to put the mbufs of a port on NUMA node `socket`, which is negative if unknown.
    [[nodiscard]] Heap packet_heap(int socket = -1) const;
};

/// Runs the rte_timers that are due. Call it from one thread only.
void run_timers();

/// What to check when DPDK does not take a PCI device.
inline constexpr std::string_view pci_probe_advice =
    "check that it is a NIC, that no other program has it, and that its driver is installed (Debian's "
    "librte-meta-allpmds has them all); an Intel E800 (ice) also needs its DDP package, "
    "/lib/firmware/intel/ice/ddp/ice.pkg, from Debian's firmware-misc-nonfree";

}  // namespace sluice::eal

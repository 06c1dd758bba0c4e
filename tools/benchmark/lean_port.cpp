// The lean input port. A DPDK program that preloads this library receives from each net_pcap port that has
// `rx_pcap` through the burst function below, and is otherwise unchanged.
//
// A looping net_pcap port keeps each frame in an mbuf of its own and takes that from a ring, so it waits for
// memory twice a packet. Here the frames lie side by side, where the CPU's prefetcher finds them.

#include <algorithm>
#include <array>
#include <atomic>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include <dlfcn.h>
#include <pcap/pcap.h>
#include <rte_devargs.h>
#include <rte_ethdev.h>

namespace {

/// The callers are C, and cannot take an exception.
[[noreturn]] void fail(const std::string& why) {
    std::fprintf(stderr, "lean port: %s\n", why.c_str());
    std::_Exit(EXIT_FAILURE);
}

/// Receives the frames of a capture from memory, once or in a loop.
class LeanQueue {
public:
    LeanQueue(std::uint16_t port, const std::string& capture, bool loops) : port_(port), loops_(loops) {
        std::array<char, PCAP_ERRBUF_SIZE> error{};
        const std::unique_ptr<pcap_t, decltype(&pcap_close)> file{
            pcap_open_offline(capture.c_str(), error.data()), &pcap_close};
        if (!file) fail(error.data());
        pcap_pkthdr* header = nullptr;
        const std::uint8_t* frame = nullptr;
        while (pcap_next_ex(file.get(), &header, &frame) == 1) {
            if (header->caplen == 0 || header->caplen > longest_frame)
                fail(capture + " has a frame that is empty or too long");
            const std::size_t first = lines_.size();
            lines_.resize(first + (header->caplen + sizeof(Line) - 1) / sizeof(Line));
            std::memcpy(&lines_[first], frame, header->caplen);
            lengths_.push_back(header->caplen);
        }
        if (lengths_.empty()) fail(capture + " has no frames");
    }

    void use_pool(rte_mempool* pool) {
        if (rte_pktmbuf_data_room_size(pool) < RTE_PKTMBUF_HEADROOM + longest_frame)
            fail("the mbufs are too small");
        pool_ = pool;
    }

    /// Makes rte_eth_rx_burst() call receive(). Starting the port resets that, so this follows each start.
    void install() {
        rte_eth_fp_ops[port_].rxq.data = &self_;
        rte_eth_fp_ops[port_].rx_pkt_burst = [](void* queue, rte_mbuf** mbufs, std::uint16_t most) {
            return static_cast<LeanQueue*>(queue)->receive(mbufs, most);
        };
    }

    [[nodiscard]] std::uint64_t received() const { return received_.load(std::memory_order_relaxed); }

private:
    struct alignas(RTE_CACHE_LINE_SIZE) Line {
        std::array<std::uint8_t, RTE_CACHE_LINE_SIZE> bytes;
    };
    static constexpr std::size_t longest_frame = 24 * sizeof(Line);

    std::uint16_t receive(rte_mbuf** mbufs, std::uint16_t most) {
        const std::uint16_t count =
            loops_ ? most : std::min<std::size_t>(most, lengths_.size() - next_frame_);
        if (count == 0 || rte_mempool_get_bulk(pool_, reinterpret_cast<void**>(mbufs), count) != 0) return 0;

        // These are local copies, because the compiler must assume that writing a frame changes any member.
        const std::span<const std::uint16_t> lengths = lengths_;
        const Line* const first_line = lines_.data();
        const Line* line = first_line + next_line_;
        const std::uint16_t port = port_;
        std::size_t frame = next_frame_;
        for (rte_mbuf* mbuf : std::span{mbufs, count}) {
            // An mbuf from a pool already has one reference and one segment.
            const std::uint16_t length = lengths[frame];
            mbuf->data_off = RTE_PKTMBUF_HEADROOM;
            mbuf->port = port;
            mbuf->ol_flags = 0;
            mbuf->packet_type = RTE_PTYPE_UNKNOWN;
            mbuf->pkt_len = mbuf->data_len = length;
            auto* data = rte_pktmbuf_mtod(mbuf, std::uint8_t*);
            for (std::size_t copied = 0; copied < length; copied += sizeof(Line))
                std::memcpy(data + copied, line++, sizeof(Line));
            if (++frame == lengths.size() && loops_) frame = 0, line = first_line;
        }
        next_frame_ = frame;
        next_line_ = line - first_line;
        received_.store(received() + count, std::memory_order_relaxed);
        return count;
    }

    std::uint16_t port_;
    bool loops_;
    rte_mempool* pool_ = nullptr;
    void* self_ = this;        ///< DPDK's array of the port's queues, of which this is the only one.
    std::vector<Line> lines_;  ///< Each frame starts on a new cache line.
    std::vector<std::uint16_t> lengths_;
    std::size_t next_frame_ = 0, next_line_ = 0;
    alignas(RTE_CACHE_LINE_SIZE) std::atomic<std::uint64_t> received_ = 0;
};

/// By port.
std::array<std::unique_ptr<LeanQueue>, RTE_MAX_ETHPORTS> queues;

/// The value of `key` in the arguments of a port's device.
std::optional<std::string> device_argument(std::uint16_t port, const std::string& key) {
    rte_eth_dev_info info{};
    if (rte_eth_dev_info_get(port, &info) != 0 || info.device == nullptr) return std::nullopt;
    const rte_devargs* devargs = rte_dev_devargs(info.device);
    if (devargs == nullptr || devargs->args == nullptr) return std::nullopt;
    const std::string arguments = ',' + std::string{devargs->args}, start = ',' + key + '=';
    const std::size_t found = arguments.find(start);
    if (found == std::string::npos) return std::nullopt;
    const std::size_t value = found + start.size();
    return arguments.substr(value, arguments.find(',', value) - value);
}

/// DPDK's own version of a function that this library replaces.
template <auto Function>
auto original(const char* name) {
    return reinterpret_cast<decltype(Function)>(dlsym(RTLD_NEXT, name));
}

}  // namespace

int rte_eth_rx_queue_setup(std::uint16_t port, std::uint16_t queue, std::uint16_t descriptors,
                           unsigned socket, const rte_eth_rxconf* settings, rte_mempool* pool) {
    const int error =
        original<rte_eth_rx_queue_setup>(__func__)(port, queue, descriptors, socket, settings, pool);
    const std::optional<std::string> capture = device_argument(port, "rx_pcap");
    if (error != 0 || !capture) return error;
    if (queue != 0) fail("a port may have only one capture");
    if (!queues[port])
        queues[port] =
            std::make_unique<LeanQueue>(port, *capture, device_argument(port, "infinite_rx") == "1");
    queues[port]->use_pool(pool);
    return 0;
}

int rte_eth_dev_start(std::uint16_t port) {
    const int error = original<rte_eth_dev_start>(__func__)(port);
    if (error != 0 || !queues[port]) return error;
    queues[port]->install();
    // The benchmark looks for this line, to be sure that it does not measure net_pcap instead.
    std::fprintf(stderr, "lean port: in use on port %u\n", port);
    return 0;
}

int rte_eth_stats_get(std::uint16_t port, rte_eth_stats* stats) {
    const int error = original<rte_eth_stats_get>(__func__)(port, stats);
    if (error == 0 && queues[port]) stats->ipackets = queues[port]->received();
    return error;
}

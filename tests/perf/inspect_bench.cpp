// Payload inspection of full-size TCP frames under 1,000 patterns, beside bare Hyperscan on the same bytes.

#include <chrono>
#include <random>

#include <benchmark/benchmark.h>
#include <hs.h>

#include "sluice/classify/inspector.hpp"
#include "sluice/classify/rule_set.hpp"
#include "sluice/config/loader.hpp"
#include "support/eal.hpp"
#include "support/loose_frame.hpp"

namespace sluice::test {
namespace {

constexpr std::size_t payload_bytes = 1460;

/// Connections take turns, and each sends as many frames as fit the default depth.
class InspectionLoad {
public:
    static constexpr std::size_t connections = 256;
    static constexpr std::size_t frames_each = 5;

    InspectionLoad() {
        std::string yaml =
            "interfaces: [{name: lan, device: net_null0, addresses: [198.18.0.1/24]}]\nrules:\n";
        for (int i = 0; i < 1000; ++i)
            yaml += "  - {proto: tcp, dport: 80, payload: '(?i)" + word(4 + i % 9) + "\\." + word(6) +
                    "\\.com'}\n";
        tables_ = classify::Tables::build(config::parse_config(yaml), eal().table_heap());
        for (std::uint32_t i = 0; i < connections * frames_each; ++i) {
            std::string text;
            while (text.size() < payload_bytes) text += word(1 + random_() % 9) + " ./:"[random_() % 4];
            text.resize(payload_bytes);
            const auto key =
                packet::FlowKey::of(packet::IpAddress::ipv4(0x0a000001), packet::IpAddress::ipv4(0xc6120009),
                                    packet::Protocol::tcp, i % connections, 80);
            const auto sequence = static_cast<std::uint32_t>(i / connections * payload_bytes);
            frames_.emplace_back(key, trace::FrameOptions{.payload = text, .tcp_sequence = sequence},
                                 LooseFrame::Layout{});
        }
    }

    [[nodiscard]] const classify::Tables& tables() const { return *tables_; }
    [[nodiscard]] const std::vector<LooseFrame>& frames() const { return frames_; }

private:
    std::string word(std::size_t letters) {
        std::string text(letters, ' ');
        for (char& letter : text) letter = static_cast<char>('a' + random_() % 26);
        return text;
    }

    std::mt19937 random_{1};
    std::shared_ptr<const classify::Tables> tables_;
    std::vector<LooseFrame> frames_;
};

/// The same database, with one stream a connection.
class BareHyperscan {
public:
    explicit BareHyperscan(const hs_database_t* database) : streams_(InspectionLoad::connections) {
        hs_alloc_scratch(database, &scratch_);
        for (hs_stream_t*& stream : streams_) hs_open_stream(database, 0, &stream);
    }
    BareHyperscan(const BareHyperscan&) = delete;
    ~BareHyperscan() {
        for (hs_stream_t* stream : streams_) hs_close_stream(stream, nullptr, nullptr, nullptr);
        hs_free_scratch(scratch_);
    }

    void scan(const std::vector<LooseFrame>& frames) {
        for (std::size_t i = 0; i < frames.size(); ++i) {
            hs_stream_t* stream = streams_[i % streams_.size()];
            if (i < streams_.size()) hs_reset_stream(stream, 0, nullptr, nullptr, nullptr);
            const std::size_t offset = LooseFrame::ip_offset + frames[i].ip().payload_offset;
            hs_scan_stream(stream, rte_pktmbuf_mtod_offset(frames[i].mbuf(), const char*, offset),
                           payload_bytes, 0, scratch_, nullptr, nullptr);
        }
    }

private:
    hs_scratch_t* scratch_ = nullptr;
    std::vector<hs_stream_t*> streams_;
};

/// The two alternate, so that a noisy machine slows both alike. `share` is ours over bare Hyperscan's speed.
void inspect_beside_hyperscan(benchmark::State& state) {
    using Clock = std::chrono::steady_clock;
    static const InspectionLoad load;
    const classify::Tables& tables = load.tables();
    BareHyperscan bare(tables.rule_set().patterns->database());
    classify::Inspector inspector(tables, tables.inspect_settings());
    std::chrono::duration<double> ours{}, theirs{};
    cache::Time now{};
    while (state.KeepRunning()) {
        now += std::chrono::hours(1);  // Every connection is new again.
        const auto start = Clock::now();
        for (const LooseFrame& frame : load.frames()) {
            benchmark::DoNotOptimize(inspector.inspect(tables, frame.ip().summary.key,
                                                       classify::Verdict{.fate = packet::Fate::inspect},
                                                       frame.mbuf(), frame.ip(), LooseFrame::ip_offset, now));
        }
        const auto middle = Clock::now();
        bare.scan(load.frames());
        ours += middle - start;
        theirs += Clock::now() - middle;
    }
    const std::uint64_t bytes = state.iterations() * load.frames().size() * payload_bytes;
    if (inspector.counts().bytes != bytes) state.SkipWithError("not every byte was scanned");
    state.counters["Gbit/s"] = static_cast<double>(bytes) * 8e-9 / ours.count();
    state.counters["share"] = theirs / ours;
}
BENCHMARK(inspect_beside_hyperscan);

}  // namespace
}  // namespace sluice::test

#include <iostream>
#include <memory>

#include "sluice/cache/design.hpp"
#include "sluice/cli/commands.hpp"
#include "sluice/config/values.hpp"
#include "sluice/lab/sizing.hpp"

namespace sluice::cli {
namespace {

struct SizeOptions {
    std::string bytes = "8KiB";
    std::optional<std::uint64_t> entries;
    std::uint64_t ways = lab::Budget{}.ways;
    double error = lab::Budget{}.error;
    std::uint64_t result_bits = lab::Budget{}.result_bits;
    bool json = false;
};

void print_sizing(const SizeOptions& options) {
    const lab::Sizing sizing = lab::size_stores({.bytes = config::parse_size(options.bytes),
                                                 .entries = options.entries,
                                                 .ways = static_cast<unsigned>(options.ways),
                                                 .error = options.error,
                                                 .result_bits = static_cast<unsigned>(options.result_bits)});
    std::cout << (options.json ? lab::json_summary(sizing) : lab::text_summary(sizing));
}

}  // namespace

void declare_size(Command& root) {
    const auto options = std::make_shared<SizeOptions>();
    Command size =
        root.subcommand("size", "Work out a digest cache's bits and entries, beside exact and Bloom caches",
                        "sluice size --bytes 64KiB --ways 4 --error 1e-9\n"
                        "sluice size --entries 1024 --ways 8 --result-bits 8");
    const Option bytes =
        size.option("SIZE,--bytes,--size", options->bytes, "The memory to fill (default: 8KiB)")
            .shown_as("SIZE");
    size.option("--entries", options->entries, "The entries to hold, instead")
        .between(1, cache::max_entries)
        .excludes(bytes);
    size.option("--ways", options->ways, "Entries a set (default: 4)").between(1, cache::max_ways);
    size.option("--error", options->error,
                "The tolerated chance that a new flow hits falsely (default: 1e-9)")
        .between(1e-30, 0.5);
    size.option("--result-bits", options->result_bits, "Bits stored with each entry (default: 4)")
        .between(0, 1024);
    size.flag("--json", options->json, "Print JSON");
    size.action([options] { print_sizing(*options); });
}

}  // namespace sluice::cli

#include "sluice/import/import.hpp"

#include <spdlog/spdlog.h>

#include "sluice/cli/commands.hpp"
#include "sluice/text/byte_stream.hpp"
#include "sluice/text/encoding.hpp"

namespace sluice::cli {
namespace {

struct ImportArguments {
    std::vector<std::string> files;
    bool skip_unsupported = false;
};

import::Dump read_dump(const std::string& path) {
    text::ByteStream stream = text::ByteStream::open(path);
    std::string bytes;
    for (std::string_view block; !(block = stream.peek_chars(1 << 16)).empty(); stream.skip(block.size())) {
        bytes += block;
        if (bytes.size() > import::limits::file_bytes)
            throw InputError({stream.name()},
                             fmt::format("longer than the limit of {} bytes", import::limits::file_bytes));
    }
    return {stream.name(), text::decode_text(std::move(bytes), stream.name(), import::limits::file_bytes)};
}

void import_files(const ImportArguments& arguments) {
    std::vector<import::Dump> dumps;
    std::ranges::transform(arguments.files, std::back_inserter(dumps), read_dump);
    const import::Imported result = import::import_firewall(dumps);
    if (!result.omissions.empty() && !arguments.skip_unsupported) {
        for (const import::Omission& omission : result.omissions) spdlog::error("{}", omission.problem);
        throw InputError(
            "nothing was written: change those rules, or pass --skip-unsupported to leave them as comments");
    }
    for (const std::string& notice : result.notices) spdlog::warn("{}", notice);
    for (const auto& [problem, consequence] : result.omissions) spdlog::warn("{}; {}", problem, consequence);
    fmt::print("{}", result.yaml);
}

}  // namespace

void declare_import(Command& root) {
    const auto arguments = std::make_shared<ImportArguments>();
    Command command = root.subcommand("import", "Turn a Linux firewall into rules, to append to a config",
                                      "sluice import config/gateway.iptables > rules.yaml");
    command
        .option("FILE", arguments->files,
                "The output of iptables-save, ip6tables-save or `nft -j list ruleset`; - is standard input")
        .required()
        .shown_as("FILE");
    command.flag("--skip-unsupported", arguments->skip_unsupported,
                 "Leave what a config cannot express as comments, with a warning for each feature");
    command.action([arguments] { import_files(*arguments); });
}

}  // namespace sluice::cli

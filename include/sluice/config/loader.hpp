#pragma once

#include <filesystem>
#include <map>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "sluice/config/config.hpp"

namespace sluice::config {

/// Reads a config and the files that it names. Loading again rereads only the files that changed.
class Loader {
public:
    explicit Loader(std::filesystem::path path);
    Loader(Loader&&) noexcept;
    Loader& operator=(Loader&&) noexcept;
    ~Loader();

    /// Throws InputError, after which the loader can be used again. The interfaces of a running router keep
    /// their places if they are given as `in_force`, and new ones follow them.
    Config load(std::span<const Interface> in_force = {});

    /// The files that the last load() read or tried to, even if it failed: those worth watching.
    [[nodiscard]] const std::vector<std::filesystem::path>& files() const;

private:
    struct State;
    std::unique_ptr<State> state_;
};

/// The contents of rule, route and set files, by the names that a config gives them.
using FileContents = std::map<std::string, std::string>;

/// Loads a config from memory, as if from `config.yaml`. It may name only `files`; the disk is never read.
Config parse_config(std::string_view text, const FileContents& files = {});

}  // namespace sluice::config

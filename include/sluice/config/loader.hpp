#pragma once

#include <filesystem>
#include <memory>

#include "sluice/config/config.hpp"

namespace sluice::config {

/// Reads a config and the files that it names. Loading again rereads only the files that changed.
class Loader {
public:
    explicit Loader(std::filesystem::path path);
    Loader(Loader&&) noexcept;
    Loader& operator=(Loader&&) noexcept;
    ~Loader();

    /// Throws InputError, after which the loader can be used again.
    Config load();

private:
    struct State;
    std::unique_ptr<State> state_;
};

}  // namespace sluice::config

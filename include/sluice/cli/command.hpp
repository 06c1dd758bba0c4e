#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <vector>

namespace CLI {  // NOLINT(readability-identifier-naming): CLI11's own
class App;
class Option;
}  // namespace CLI

namespace sluice::cli {

/// An option that has been declared, for saying more about it.
class Option {
public:
    explicit Option(CLI::Option* option) : option_(option) {}

    Option& required();
    /// The word that stands for the value in the help, such as FILE.
    Option& shown_as(const std::string& word);
    Option& between(double low, double high);
    Option& excludes(const Option& other);
    /// A list option takes `a,b,c`.
    Option& comma_separated();

private:
    CLI::Option* option_;
};

/// A subcommand being declared. It keeps CLI11, which is slow to compile, in one file.
///
/// Names are CLI11's: "-c,--config" for an option, "CAPTURE" for a positional argument. Values are written
/// through the references, which must live as long as the action: let the action own them.
class Command {
public:
    explicit Command(CLI::App& app) : app_(&app) {}

    /// `example` is one or more command lines, shown at the foot of the help.
    Command subcommand(const std::string& name, const std::string& description, const std::string& example);

    /// T is std::string, std::uint64_t or double, an optional of one, or a vector of strings.
    template <class T>
    Option option(const std::string& names, T& value, const std::string& help);
    Option flag(const std::string& names, bool& value, const std::string& help);

    /// What the command does. It throws config::InputError for exit status 2, anything else for 1.
    void action(std::function<void()> run);

private:
    CLI::App* app_;
};

/// Parses the arguments, runs the command that they name, and returns the exit status.
int run_command_line(int argc, char** argv, const std::function<void(Command&)>& declare_commands);

}  // namespace sluice::cli

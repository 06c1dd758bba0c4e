#include <cstdio>
#include <iostream>

#include <CLI/CLI.hpp>
#include <fmt/ranges.h>
#include <spdlog/cfg/env.h>
#include <spdlog/sinks/stdout_color_sinks.h>
#include <spdlog/spdlog.h>

#include "sluice/cli/command.hpp"
#include "sluice/text/input_error.hpp"
#include "sluice/text/names.hpp"

namespace sluice::cli {
namespace {

std::string help_row(const std::string& term, const std::string& meaning) {
    constexpr std::size_t width = 28, gap = 2;
    const std::string next_line = '\n' + std::string(2 + width, ' ');
    return fmt::format("  {:{}}{}{}\n", term, width, term.size() + gap <= width ? "" : next_line,
                       CLI::detail::find_and_replace(meaning, "\n", next_line));
}

/// The manual page and bash completion read this layout, whereas CLI11's own changes between its releases.
std::string help_text(const CLI::App* app, const std::string& name, CLI::AppFormatMode /*mode*/) {
    const CLI::Formatter words;
    std::string usage = name + " [OPTIONS]", positionals, options, subcommands;
    for (const CLI::Option* option : app->get_options()) {
        const auto row = [&](bool as_positional) {
            return help_row(words.make_option_name(option, as_positional) + words.make_option_opts(option),
                            option->get_description());
        };
        if (option->nonpositional()) options += row(false);
        if (!option->get_positional()) continue;
        positionals += row(true);
        usage += ' ' + words.make_option_usage(option);
    }
    for (const CLI::App* command : app->get_subcommands({}))
        subcommands += help_row(command->get_name(), command->get_description());
    if (!subcommands.empty()) usage += " [SUBCOMMAND]";
    const auto section = [](const std::string& heading, const std::string& rows) {
        return rows.empty() ? rows : '\n' + heading + ":\n" + rows;
    };
    return fmt::format("{}\nUsage: {}\n{}{}{}\n{}\n", app->get_description(), usage,
                       section("Positionals", positionals), section("Options", options),
                       section("Subcommands", subcommands), app->get_footer());
}

/// Some releases of CLI11 list the unexpected arguments backwards in their own message.
std::string unexpected_arguments(const CLI::App& app) {
    const std::vector<std::string> words = app.remaining(true);
    const std::vector<CLI::App*> chosen = app.get_subcommands();
    if (chosen.empty() && !words.empty() && !words[0].starts_with('-')) {
        std::vector<std::string_view> names;
        for (const CLI::App* command : app.get_subcommands({})) names.emplace_back(command->get_name());
        return text::unknown_name("command", words[0], names);
    }
    return printable(fmt::format("{} not expected: {}; see `sluice {}--help`",
                                 words.size() == 1 ? "this argument was" : "these arguments were",
                                 fmt::join(words, " "), chosen.empty() ? "" : chosen[0]->get_name() + ' '));
}

}  // namespace

Option& Option::required() {
    option_->required();
    return *this;
}

Option& Option::shown_as(const std::string& word) {
    option_->type_name(word);
    return *this;
}

Option& Option::between(double low, double high) {
    const auto check = [low, high](const std::string& text) {
        double value = 0;
        const bool fits = CLI::detail::lexical_cast(text, value) && value >= low && value <= high;
        return fits ? std::string{} : fmt::format("'{}' is not a number from {} to {}", text, low, high);
    };
    option_->check(check);
    return *this;
}

Option& Option::excludes(const Option& other) {
    option_->excludes(other.option_);
    return *this;
}

Option& Option::comma_separated() {
    option_->delimiter(',')->allow_extra_args(false);
    return *this;
}

Command Command::subcommand(const std::string& name, const std::string& description,
                            const std::string& example) {
    std::string footer = "Example:";
    for (const auto& line : CLI::detail::split(example, '\n')) footer += "\n  " + line;
    return Command{*app_->add_subcommand(name, description)->footer(footer)};
}

template <class T>
Option Command::option(const std::string& names, T& value, const std::string& help) {
    return Option{app_->add_option(names, value, help)};
}

template Option Command::option(const std::string&, std::string&, const std::string&);
template Option Command::option(const std::string&, std::uint64_t&, const std::string&);
template Option Command::option(const std::string&, double&, const std::string&);
template Option Command::option(const std::string&, std::optional<std::string>&, const std::string&);
template Option Command::option(const std::string&, std::optional<std::uint64_t>&, const std::string&);
template Option Command::option(const std::string&, std::optional<double>&, const std::string&);
template Option Command::option(const std::string&, std::vector<std::string>&, const std::string&);

Option Command::flag(const std::string& names, bool& value, const std::string& help) {
    return Option{app_->add_flag(names, value, help)};
}

void Command::action(std::function<void()> run) {
    app_->callback(std::move(run));
}

int run_command_line(int argc, char** argv, const std::function<void(Command&)>& declare_commands) {
    constexpr int failed = 1;
    constexpr int wrong_input = 2;
    spdlog::set_default_logger(spdlog::stderr_color_mt("sluice"));
    spdlog::set_pattern("%^%l%$: %v");
    spdlog::cfg::load_env_levels();

    CLI::App app{"A DPDK packet classifier and router with a small flow cache on each core.", "sluice"};
    app.formatter_fn(help_text);
    app.set_version_flag("--version", "sluice " SLUICE_VERSION);
    app.require_subcommand(0, 1);
    app.footer("Example:\n  sluice replay traffic.pcap -c router.yaml\n  sluice replay --help");
    try {
        Command root{app};
        declare_commands(root);
        app.parse(argc, argv);
        if (app.get_subcommands().empty()) {
            std::cerr << app.help();
            return wrong_input;
        }
        if (!std::cout.flush() || std::fflush(stdout) != 0 || std::ferror(stdout) != 0) {
            throw std::runtime_error("cannot write to standard output; is the disk full?");
        }
        return 0;
    } catch (const CLI::ExtrasError&) {
        spdlog::error("{}", unexpected_arguments(app));
        return wrong_input;
    } catch (const CLI::ParseError& error) {
        return app.exit(error) == 0 ? 0 : wrong_input;
    } catch (const InputError& error) {
        spdlog::error("{}", error.what());
        return wrong_input;
    } catch (const std::bad_alloc&) {
        spdlog::error("out of memory");
        return failed;
    } catch (const std::exception& error) {
        spdlog::error("{}", error.what());
        return failed;
    }
}

}  // namespace sluice::cli

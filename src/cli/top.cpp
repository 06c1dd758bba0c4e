#include <algorithm>
#include <clocale>
#include <memory>
#include <sstream>

#include <fmt/core.h>
#include <poll.h>
#include <unistd.h>

#include "sluice/cli/commands.hpp"
#include "sluice/cli/router_client.hpp"

#define NCURSES_NOMACROS  // Or `move`, `erase` and `timeout` would be macros.
#include <curses.h>

namespace sluice::cli {
namespace {

/// The terminal in full-screen mode. ncurses itself restores it on Ctrl-C, Ctrl-Z and SIGTERM.
class Terminal {
public:
    /// Null where there is no terminal that can move its cursor.
    static std::unique_ptr<Terminal> open() {
        if (isatty(STDIN_FILENO) == 0 || isatty(STDOUT_FILENO) == 0) return nullptr;
        std::setlocale(LC_CTYPE, "");
        SCREEN* const screen = newterm(nullptr, stdout, stdin);
        auto terminal = screen != nullptr ? std::make_unique<Terminal>(screen) : nullptr;
        return terminal && tigetstr("cup") != nullptr ? std::move(terminal) : nullptr;
    }

    explicit Terminal(SCREEN* screen) : screen_(screen) {
        cbreak();
        noecho();
        curs_set(0);
        keypad(stdscr, true);
    }
    Terminal(const Terminal&) = delete;
    Terminal& operator=(const Terminal&) = delete;
    ~Terminal() {
        endwin();
        delscreen(screen_);
    }

    /// The last row is for the hint.
    [[nodiscard]] int rows() const { return std::max(LINES - 1, 1); }

    /// Shows `text` from the line that the user has scrolled to.
    void draw(const std::string& text, std::string_view other_view) {
        const int length = static_cast<int>(std::ranges::count(text, '\n'));
        first_ = std::clamp(first_, 0, std::max(length - rows(), 0));
        erase();
        std::istringstream lines{text};
        std::string line;
        for (int row = -first_; row < rows() && std::getline(lines, line); ++row) {
            if (row < 0) continue;
            mvinsstr(row, 0, line.c_str());  // Unlike adding, inserting stops at the edge.
            if (!line.starts_with(' ')) mvchgat(row, 0, -1, A_REVERSE, 0, nullptr);
        }
        std::string hint = fmt::format(" q quits   t shows {}", other_view);
        if (length > rows())
            hint += fmt::format("   arrows scroll: lines {}-{} of {}", first_ + 1, first_ + rows(), length);
        mvinsstr(rows(), 0, hint.c_str());
        refresh();
    }

    enum class Command : std::uint8_t { redraw, switch_view, quit };

    /// Waits for a key or a resize, for at most `time`. It handles the keys that scroll.
    Command wait_for_key(std::chrono::milliseconds time) {
        timeout(static_cast<int>(time.count()));
        const int key = getch();
        if (key == 'q' || key == 'Q' || isatty(STDIN_FILENO) == 0) return Command::quit;
        if (key == KEY_DOWN || key == 'j') ++first_;
        if (key == KEY_UP || key == 'k') --first_;
        if (key == KEY_NPAGE || key == ' ') first_ += rows();
        if (key == KEY_PPAGE || key == 'b') first_ -= rows();
        if (key == KEY_END || key == 'G') first_ = UINT16_MAX;
        if (key == KEY_HOME || key == 'g' || key == 't') first_ = 0;
        return key == 't' ? Command::switch_view : Command::redraw;
    }

private:
    SCREEN* screen_;
    int first_ = 0;
};

/// The view of the talkers. The router samples packets for as long as this keeps its connection open.
class TalkersView {
public:
    /// The latest report, which has the three lists on one screen of `rows`.
    const std::string& text(const RouterClient& router, int rows) {
        constexpr int headings = 4, lists = 3;
        if (std::exchange(rows_, rows) != rows) client_.reset();
        if (!client_) {
            const std::string count = std::to_string(std::max((rows - headings) / lists, 5));
            client_.emplace(router.send({.kind = control::Request::Kind::talkers,
                                         .arguments = {{"follow", ""}, {"seconds", "5"}, {"count", count}}}));
        }
        for (pollfd polled{client_->descriptor(), POLLIN}; ::poll(&polled, 1, 0) > 0;)
            text_ = client_->next_reply();
        return text_;
    }

private:
    std::optional<control::Client> client_;
    int rows_ = 0;
    std::string text_ = "Sampling packets\n";
};

void show_top(const RouterClient& router) {
    using namespace std::chrono_literals;
    const auto counters = [&](int rows) {
        return router.ask({control::Request::Kind::top, static_cast<std::uint16_t>(rows)});
    };
    const std::string whole = counters(UINT16_MAX);
    const std::unique_ptr<Terminal> terminal = Terminal::open();
    if (!terminal) {
        std::fputs(whole.c_str(), stdout);
        return;
    }
    for (std::optional<TalkersView> talkers;;) {
        std::string text;
        try {
            text = talkers ? talkers->text(router, terminal->rows()) : counters(terminal->rows());
        } catch (const std::runtime_error& error) {
            // A router that does not answer may be restarting, so the view waits for it.
            text = fmt::format("Sluice   waiting for the router\n {}\n", error.what());
            if (talkers) talkers.emplace();
        }
        terminal->draw(text, talkers ? "the counters" : "the talkers");
        switch (terminal->wait_for_key(talkers ? 250ms : 1s)) {
            case Terminal::Command::quit: return;
            case Terminal::Command::switch_view: talkers ? talkers.reset() : void(talkers.emplace()); break;
            case Terminal::Command::redraw: break;
        }
    }
}

}  // namespace

void declare_top(Command& root) {
    Command top = root.subcommand("top", "Watch a running router's traffic, drops, busiest rules and talkers",
                                  "sluice top\nsluice top | cat    # once, as plain text");
    const auto router = std::make_shared<RouterClient>(top);
    top.action([router] { show_top(*router); });
}

}  // namespace sluice::cli

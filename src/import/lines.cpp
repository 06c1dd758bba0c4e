#include "lines.hpp"

#include <algorithm>
#include <map>
#include <set>
#include <utility>

namespace sluice::import {
namespace {

bool is_unconditional(const Line& line) {
    return line.remark.empty() && line.match.empty() && line.limit.empty();
}

bool is_plain_return(const Line& line) {
    return line.action == "return" && line.limit.empty() && line.effects.empty();
}

class Tidier {
public:
    explicit Tidier(std::list<WrittenChain>& chains) {
        for (WrittenChain& chain : chains) chains_[chain.name].lines = &chain.lines;
    }

    // NOLINTBEGIN(misc-no-recursion): Output::add_chain() bounds the number of chains
    /// Tidies `lines` and the chains that they enter. Returns whether every packet gets a verdict.
    bool tidy(Lines& lines) {
        bool has_ended = false, may_return = false;
        for (Line& line : std::exchange(lines, {})) {
            if (has_ended && line.remark.empty()) continue;
            if (!line.jump.empty() && !shorten_jump(line)) continue;
            // The return that completes a goto is not needed if the chain always decides.
            if (is_plain_return(line) && !lines.empty() && decides(lines.back()) &&
                lines.back().limit.empty() && lines.back().match == line.match)
                continue;
            may_return |= line.action == "return";
            has_ended |= is_unconditional(line) && (decides(line) || line.action == "return");
            lines.push_back(std::move(line));
        }
        while (!lines.empty() && is_plain_return(lines.back())) lines.pop_back();
        return has_ended && !may_return;
    }

    void note_uses(const Lines& lines, std::set<std::string>& used) const {
        for (const Line& line : lines) {
            if (line.jump.empty() || !used.insert(line.jump).second) continue;
            note_uses(*chains_.at(line.jump).lines, used);
        }
    }

private:
    struct Entry {
        Lines* lines = nullptr;
        bool is_tidy = false, decides = false;
    };

    /// Returns false if nothing is left of `line`.
    bool shorten_jump(Line& line) {
        Entry& entry = chains_.at(line.jump);
        if (!std::exchange(entry.is_tidy, true)) entry.decides = tidy(*entry.lines);
        if (entry.lines->empty()) {
            line.jump.clear();
            if (line.remark.empty()) line.action = "continue";
            return !line.remark.empty() || !line.effects.empty();
        }
        const Line& only = entry.lines->front();
        if (entry.lines->size() > 1 || !line.remark.empty() || !line.effects.empty() ||
            !only.remark.empty() || !only.limit.empty() || only.action == "return" ||
            !(only.match.empty() || is_unconditional(line)))
            return true;
        if (!only.match.empty()) line.match = only.match;
        if (!only.name.empty()) line.name = only.name;
        line.effects = only.effects;
        line.action = only.action;
        line.jump = only.jump;
        return true;
    }
    // NOLINTEND(misc-no-recursion)

    [[nodiscard]] bool decides(const Line& line) const {
        if (!line.remark.empty()) return false;
        return line.jump.empty() ? line.action != "continue" && line.action != "return"
                                 : chains_.at(line.jump).decides;
    }

    std::map<std::string, Entry> chains_;
};

}  // namespace

void tidy(Lines& rules, std::list<WrittenChain>& chains) {
    Tidier tidier{chains};
    tidier.tidy(rules);
    std::set<std::string> used;
    tidier.note_uses(rules, used);
    chains.remove_if([&](const WrittenChain& chain) { return !used.contains(chain.name); });
}

}  // namespace sluice::import

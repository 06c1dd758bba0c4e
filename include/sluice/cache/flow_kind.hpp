#pragma once

#include <algorithm>
#include <array>

#include "sluice/cache/access.hpp"

/// How `adaptive` describes an entry in one byte: the kind of its flow, and its age since the last packet.
/// Nothing here says what a kind is worth. That is learnt: see reuse_odds.hpp.
namespace sluice::cache::kinds {

/// What the flow's last packet looked like. Anything but TCP is a datagram.
enum class Hint : std::uint8_t { ack, data, push, small_datagram, large_datagram, syn, syn_ack, fin, closed };
inline constexpr unsigned hint_count = 9;

/// What the flow has done since it was cached. A flow that has `returned` came back after a long pause.
enum class History : std::uint8_t { fresh, hit_once, busy, returned };
inline constexpr unsigned history_count = 4;

/// A Hint and a History. The hints from `syn` on need no history, and are one kind each.
using Kind = unsigned;
inline constexpr Kind first_bare_kind = static_cast<unsigned>(Hint::syn) * history_count;
inline constexpr unsigned kind_count = first_bare_kind + hint_count - static_cast<unsigned>(Hint::syn);

/// Each age lasts twice as long as the one before it.
inline constexpr unsigned age_count = 8;
inline constexpr unsigned long_pause = 4;

/// A Kind and an age.
using Cell = std::uint8_t;
inline constexpr unsigned cell_count = kind_count * age_count;
/// The Cell of an empty way. It is one more kind, which ages like the real ones.
inline constexpr Cell vacant = cell_count;

constexpr Kind kind_of(Hint hint, History history) {
    const auto number = static_cast<unsigned>(hint);
    if (hint >= Hint::syn) return first_bare_kind + number - static_cast<unsigned>(Hint::syn);
    return number * history_count + static_cast<unsigned>(history);
}

constexpr History history_of(Kind kind) {
    return kind < first_bare_kind ? static_cast<History>(kind % history_count) : History::fresh;
}

constexpr bool has_ended(Kind kind) {
    return kind >= kind_of(Hint::fin, {});
}

constexpr Hint hint_of(unsigned tcp_flags, bool large) {
    using namespace packet;
    if (tcp_flags == 0) return large ? Hint::large_datagram : Hint::small_datagram;
    if ((tcp_flags & tcp_rst) != 0) return Hint::closed;
    if ((tcp_flags & tcp_fin) != 0) return Hint::fin;
    if ((tcp_flags & tcp_syn) != 0) return (tcp_flags & tcp_ack) != 0 ? Hint::syn_ack : Hint::syn;
    if ((tcp_flags & tcp_psh) != 0) return Hint::push;
    return large ? Hint::data : Hint::ack;
}

constexpr Kind kind_after_hit(Cell cell, Hint hint) {
    const Kind kind = cell / age_count;
    // What follows a FIN is most often the flow's last ACK.
    if (kind == kind_of(Hint::fin, {}) && hint < Hint::syn) return kind_of(Hint::closed, {});
    if (cell % age_count >= long_pause) return kind_of(hint, History::returned);
    const History history = history_of(kind);
    return kind_of(hint, history == History::fresh ? History::hit_once : std::max(history, History::busy));
}

/// hint_of() and kind_after_hit() as tables, so that a hit takes no branch.
struct Transitions {
    static constexpr unsigned flag_values = 2 * packet::tcp_ack;
    static constexpr unsigned large_packet = 256;

    std::array<Hint, 2 * flag_values> hints{};
    std::array<Cell, hint_count> entered{};
    std::array<std::array<Cell, 256>, hint_count> hit{};

    constexpr Transitions() {
        for (unsigned at = 0; at < hints.size(); ++at) hints[at] = hint_of(at / 2, at % 2 != 0);
        for (unsigned number = 0; number < hint_count; ++number) {
            const auto hint = static_cast<Hint>(number);
            entered[number] = kind_of(hint, History::fresh) * age_count;
            for (unsigned cell = 0; cell < cell_count; ++cell)
                hit[number][cell] = kind_after_hit(cell, hint) * age_count;
        }
    }

    [[nodiscard]] constexpr std::size_t hint(const Access& access) const {
        return static_cast<std::size_t>(
            hints[access.tcp_flags % flag_values * 2 + (access.ip_length >= large_packet)]);
    }
};
inline constexpr Transitions transitions;

constexpr Cell entered(const Access& access) {
    return transitions.entered[transitions.hint(access)];
}

constexpr Cell after_hit(Cell cell, const Access& access) {
    return transitions.hit[transitions.hint(access)][cell];
}

}  // namespace sluice::cache::kinds

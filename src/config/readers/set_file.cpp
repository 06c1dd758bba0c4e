#include "sluice/config/set_file.hpp"

#include <fmt/format.h>

#include "sluice/config/limits.hpp"
#include "sluice/config/values.hpp"
#include "sluice/text/encoding.hpp"
#include "sluice/text/lines.hpp"

namespace sluice::config {
namespace {

using packet::IpAddress;

/// A word of a line, or a hyphen.
struct Token : text::Word {
    std::size_t cell = 0;  ///< How many commas outside quotes come before it.
};
using Tokens = std::span<const Token>;

void split_line(text::Word line, std::vector<Token>& tokens) {
    tokens.clear();
    bool quoted = false;
    std::size_t cell = 0;
    const auto is_separator = [](char letter) {
        return std::string_view{" \t,\"-#;\xc2\xa0"}.find(letter) != std::string_view::npos;
    };
    for (std::size_t at = 0, size = 0; at < line.text.size(); at += std::max<std::size_t>(size, 1)) {
        const std::string_view rest = line.text.substr(at);
        // Some spreadsheets part their cells with semicolons. After a blank, one starts a comment.
        const bool ends_cell = rest[0] == ',' || (rest[0] == ';' && at != 0 && line.text[at - 1] > ' ');
        if (!quoted && !ends_cell && (rest[0] == '#' || rest[0] == ';' || rest.starts_with("//"))) return;
        quoted ^= rest[0] == '"';
        cell += ends_cell && !quoted;
        size = rest[0] == '-' ? 1 : std::ranges::find_if(rest, is_separator) - rest.begin();
        if (!quoted) size = std::min(size, rest.substr(0, size).find("//"));
        if (size != 0)
            tokens.push_back(
                {{rest.substr(0, size), line.line, line.column + static_cast<std::uint32_t>(at)}, cell});
    }
}

/// Also takes IPv4 with every part padded to three digits, which some lists use so that they sort.
std::optional<IpAddress> listed_address(std::string_view text) {
    if (text.find_first_of(".:") == std::string_view::npos) return std::nullopt;
    if (const auto address = IpAddress::parse(text)) return address;
    if (text.size() != std::string_view{"000.000.000.000"}.size()) return std::nullopt;
    std::string plain;
    for (std::size_t at = 0; at < text.size(); at += 4) {
        const std::size_t zeros = std::min<std::size_t>(text.substr(at).find_first_not_of('0'), 2);
        plain += text.substr(at + zeros, 4 - zeros);
    }
    return IpAddress::parse(plain);
}

std::optional<IpAddress> address_before_slash(const Token& token) {
    return listed_address(token.text.substr(0, token.text.find('/')));
}

/// The length that a mask such as 255.255.255.0 stands for.
std::optional<std::uint8_t> dotted_mask(std::string_view text) {
    const auto mask = listed_address(text);
    if (!mask || mask->family != packet::Family::ipv4 || mask->bytes[0] != 255) return std::nullopt;
    const std::uint32_t bits = ipv4_number(*mask);
    return std::countl_one(bits) == std::popcount(bits) ? std::optional<std::uint8_t>{std::popcount(bits)}
                                                        : std::nullopt;
}

bool is_digit(char letter) {
    return letter >= '0' && letter <= '9';
}

class SetFileReader {
public:
    SetFileReader(std::string_view text, const std::string& file) : lines_(text, file) {}

    SetFile read() && {
        const bool has_addresses = find_addresses();
        while (next_line(entries_.size())) {
            if (!has_addresses) {
                read_ports();
            } else if (const std::optional<AddressRange> range = read_addresses()) {
                entries_.add(*range);
            }
        }
        SetFile file{std::move(entries_).build(), notices()};
        file.set.from_file = true;
        return file;
    }

    SetEntries read_unmerged() && {
        find_addresses();
        std::vector<SetEntry> entries;
        for (std::vector<packet::Prefix> prefixes; next_line(entries.size()); prefixes.clear()) {
            if (const std::optional<AddressRange> range = read_addresses()) append_prefixes(*range, prefixes);
            const auto word = std::ranges::find(tokens_, "expires", &Token::text);
            std::optional<Timeout> timeout;
            if (tokens_.end() - word > 1) timeout = lines_.as(word[1], parse_timeout);
            for (const packet::Prefix& prefix : prefixes) entries.push_back({prefix, timeout});
        }
        return {std::move(entries), notices()};
    }

private:
    [[nodiscard]] std::vector<std::string> notices() const {
        if (with_host_bits_ == 0) return {};
        const std::string more =
            with_host_bits_ > 1 ? fmt::format("; so do {} more", with_host_bits_ - 1) : "";
        return {remark_at(first_with_host_bits_,
                          "this prefix has host bits set, and stands for its whole network" + more)};
    }

    bool next_line(std::size_t entries_so_far) {
        if (!lines_.next()) return false;
        if (entries_so_far < limits::set_entries) return true;
        lines_.fail(lines_.word(), fmt::format("more than the limit of {} entries", limits::set_entries));
    }

    Tokens tokens_of(text::Lines line) {
        const std::string_view rest = line.rest();
        text::Word all = line.word();
        all.text = rest;
        split_line(all, tokens_);
        return tokens_;
    }

    /// Whether the first line has a cell that starts with an address, or else is a heading and the second
    /// has.
    bool find_addresses() {
        text::Lines ahead = lines_;
        for (unsigned line = 0; line < 2 && ahead.next(); ++line) {
            if (ahead.rest().starts_with('<'))
                ahead.fail(ahead.word(), "this is a web page, not a list: download the raw file again");
            if (ahead.rest().starts_with('{') || ahead.rest().starts_with('['))
                ahead.fail(ahead.word(),
                           "this is JSON, not a list: put each entry on a line, as 'jq -r' does");
            const Tokens tokens = tokens_of(ahead);
            for (std::size_t at = 0; at < tokens.size(); ++at) {
                if (at != 0 && tokens[at].cell == tokens[at - 1].cell) continue;
                // A mistyped address is no heading, and no reason to look at another cell.
                const bool is_dotted =
                    is_digit(tokens[at].text[0]) && std::ranges::count(tokens[at].text, '.') >= 2;
                if (!address_before_slash(tokens[at]) && !is_dotted &&
                    std::ranges::count(tokens[at].text, ':') < 3 &&
                    tokens[at].text.find("::") == std::string_view::npos) {
                    continue;
                }
                cell_ = tokens[at].cell;
                has_heading_ = line == 1 && lines_.next();
                return true;
            }
        }
        return false;
    }

    void read_ports() {
        text::Word range = lines_.word();
        const auto extend = [&] {
            range.text = {range.text.begin(), lines_.expect("a range's last port").text.end()};
        };
        if (lines_.rest().size() > 2 && lines_.rest().starts_with("- ") && is_digit(lines_.rest()[2])) {
            extend();
            extend();
        }
        const std::size_t comma = range.text.find(',');
        const std::string_view more =
            comma + 1 == range.text.size() ? lines_.rest() : range.text.substr(comma + 1);
        if (comma != std::string_view::npos && !more.empty() && is_digit(more[0])) refuse_several(range);
        range.text = range.text.substr(0, comma);
        try {
            entries_.add(parse_port_range(range.text));
        } catch (const InputError& error) {
            lines_.fail(range, is_digit(range.text.empty() ? ' ' : range.text[0])
                                   ? error.what()
                                   : quote(range.text) +
                                         " is neither an address nor a port: if the download did not fail, "
                                         "put # before each line that is no entry");
        }
    }

    /// The entry on the present line. Nothing if the line has only a comment.
    std::optional<AddressRange> read_addresses() {
        Tokens tokens = tokens_of(lines_);
        if (tokens.empty()) return std::nullopt;
        tokens = {std::ranges::find(tokens, cell_, &Token::cell), tokens.end()};
        if (tokens.empty())
            lines_.fail(lines_.word(),
                        fmt::format("column {} is empty, where the other lines have an address", cell_ + 1));
        const auto [range, taken] = read_entry(tokens);
        tokens = tokens.subspan(taken);
        if (!tokens.empty() && (address_before_slash(tokens[0]) || tokens[0].text.starts_with('/')))
            refuse_several(tokens[0]);
        return range;
    }

    /// Returns the entry that `tokens` starts with, and how many of them it takes.
    std::pair<AddressRange, std::size_t> read_entry(Tokens tokens) {
        const Token& first = tokens[0];
        const auto address = address_before_slash(first);
        const std::size_t slash = first.text.find('/');
        const bool is_ipv4 = address && address->family == packet::Family::ipv4;
        if (!address || slash != std::string_view::npos) {
            const auto length = is_ipv4 ? dotted_mask(first.text.substr(slash + 1)) : std::nullopt;
            return {
                network(length ? packet::Prefix{*address, *length} : lines_.as(first, parse_prefix), first),
                1};
        }
        if (tokens.size() > 1) {
            const bool touches = tokens[1].text.begin() == first.text.end();
            if (tokens[1].text == "-" && (touches || (tokens.size() > 2 && listed_address(tokens[2].text))))
                return {range_to(*address, tokens[std::min<std::size_t>(2, tokens.size() - 1)]), 3};
            if (const auto length = dotted_mask(tokens[1].text); length && is_ipv4)
                return {network({*address, *length}, first), 2};
            // Two addresses alone may as well be two entries, unless they are the ends of whole /24s.
            const auto last = listed_address(tokens[1].text);
            const std::size_t end = address->bits() / 8 - 1;
            if (last &&
                (has_heading_ || tokens.size() > 2 || (address->bytes[end] == 0 && last->bytes[end] == 255)))
                return {range_to(*address, tokens[1]), 2};
        }
        return {{*address, *address}, 1};
    }

    AddressRange network(const packet::Prefix& prefix, const Token& token) {
        const AddressRange range = range_of(prefix);
        if (range.low != prefix.address && with_host_bits_++ == 0)
            first_with_host_bits_ = lines_.where(token);
        return range;
    }

    [[nodiscard]] AddressRange range_to(const IpAddress& first, const Token& last) const {
        return lines_.as(last, [&](std::string_view text) {
            const auto address = listed_address(text);
            return checked_range(first, address ? *address : parse_address(text));
        });
    }

    [[noreturn]] void refuse_several(const text::Word& word) const {
        lines_.fail(
            word,
            "the line seems to have several entries: give each a line, and write a range as FIRST-LAST");
    }

    text::Lines lines_;
    std::vector<Token> tokens_;
    std::size_t cell_ = 0;
    bool has_heading_ = false;
    SetBuilder entries_;
    std::size_t with_host_bits_ = 0;
    Location first_with_host_bits_;
};

}  // namespace

SetFile parse_set_file(std::string bytes, const std::string& file) {
    const std::string text = text::decode_text(std::move(bytes), file, limits::table_file_bytes);
    return SetFileReader{text, file}.read();
}

SetEntries parse_set_entries(std::string bytes, const std::string& file) {
    const std::string text = text::decode_text(std::move(bytes), file, limits::table_file_bytes);
    return SetFileReader{text, file}.read_unmerged();
}

}  // namespace sluice::config

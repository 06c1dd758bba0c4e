// The tables of iptables-save and ip6tables-save, and the sets of `ipset save`, among any other text.

#include <filesystem>
#include <list>
#include <set>

#include <fmt/format.h>

#include "field_text.hpp"
#include "iptables_rule.hpp"
#include "sluice/config/limits.hpp"
#include "sluice/config/values.hpp"

namespace sluice::import {
namespace {

using packet::Family;

struct SavedLine {
    std::uint32_t number = 0;
    std::string_view text;
    std::vector<Argument> words;
};

struct SavedTable {
    std::string name;
    std::uint32_t line = 0;
    std::optional<Family> by_header, by_rules;
    std::vector<SavedLine> lines;
};

struct TableKind {
    int priority = 0;
    std::map<std::string_view, Hook>
        hooks;  ///< By built-in chain. In another table, such a name is a user's chain.
};

const std::map<std::string, TableKind, std::less<>> table_kinds{
    {"raw", {priority::raw, {{"PREROUTING", Hook::prerouting}}}},
    {"mangle",
     {priority::mangle,
      {{"PREROUTING", Hook::prerouting}, {"FORWARD", Hook::forward}, {"POSTROUTING", Hook::postrouting}}}},
    {"nat", {priority::dnat, {{"PREROUTING", Hook::prerouting}, {"POSTROUTING", Hook::postrouting}}}},
    {"filter", {priority::filter, {{"FORWARD", Hook::forward}}}},
    {"security", {priority::security, {{"FORWARD", Hook::forward}}}}};

const char* name_of(Family family) {
    return family == Family::ipv4 ? "IPv4" : "IPv6";
}

/// The family whose tool alone accepts this option with this value.
std::optional<Family> family_needed_by(const std::string& option, std::string_view value,
                                       const Ipsets& ipsets) {
    static const std::set<std::string_view> with_addresses{
        "-s",          "--source", "--src",       "--src-range",      "-d",    "--destination", "--dst",
        "--dst-range", "--to",     "--to-source", "--to-destination", "--mask"};
    static const std::set<std::string_view> ipv6_matches{"icmp6", "hl",         "rt",   "frag",
                                                         "hbh",   "ipv6header", "eui64"};
    if (option == "-m" && ipv6_matches.contains(value)) return Family::ipv6;
    if (option == "--icmp-type" || option.starts_with("--ttl-")) return Family::ipv4;
    if (option == "--icmpv6-type" || option.starts_with("--hl-")) return Family::ipv6;
    if (option == "--reject-with" && value.starts_with("icmp"))
        return value.starts_with("icmp6") ? Family::ipv6 : Family::ipv4;
    if (const auto set = ipsets.find(value);
        option == "--match-set" && set != ipsets.end() && set->second.values)
        return set->second.family;
    if (!with_addresses.contains(option)) return std::nullopt;
    if (std::ranges::count(value, ':') > 1) return Family::ipv6;
    const auto address = packet::IpAddress::parse(value.substr(0, value.find_first_of("/:,-")));
    return address ? std::optional{address->family} : std::nullopt;
}

/// Both tools accept this protocol, though it is of use only in IPv6.
bool names_icmpv6(const SavedTable& table) {
    const auto is_icmpv6 = [](const Argument& option, const Argument& value) {
        return option.text == "-p" && (value.text == "ipv6-icmp" || value.text == "icmpv6");
    };
    return std::ranges::any_of(table.lines, [&](const SavedLine& line) {
        return std::ranges::adjacent_find(line.words, is_icmpv6) != line.words.end();
    });
}

/// The IP version that a name such as `rules.v6` or `ip6tables.rules` suggests.
std::optional<Family> family_in_name(const std::string& path) {
    const std::string name = text::lower_case(std::filesystem::path{path}.filename().string());
    const auto has = [&](const char* part) { return name.find(part) != std::string::npos; };
    const bool ipv4 = has("v4") || has("ip4"),
               ipv6 = has("v6") || has("ip6") || has("tables6") || has("6.rules") || has("rules6");
    if (ipv4 == ipv6) return std::nullopt;
    return ipv4 ? Family::ipv4 : Family::ipv6;
}

std::string prefix_for(Family family, const std::string& table) {
    return fmt::format("{} {} ", family == Family::ipv4 ? "iptables" : "ip6tables", table);
}

/// The number after the word `option` in `line`.
std::optional<std::uint64_t> number_after(const SavedLine& line, std::string_view option) {
    const auto found = std::ranges::find(line.words, option, &Argument::text);
    if (line.words.end() - found < 2 || found[1].text.empty() ||
        found[1].text.find_first_not_of("0123456789") != std::string::npos)
        return std::nullopt;
    return config::parse_number(found[1].text, option, 0, UINT32_MAX);
}

class DumpReader {
public:
    /// Splits the dump into tables, and adds its sets to `ipsets`.
    DumpReader(const Dump& dump, Ipsets& ipsets, Firewall& firewall)
        : file_(dump.file), rest_(dump.text), firewall_(firewall), ipsets_(ipsets) {
        while (!rest_.empty()) read_outside_tables();
        if (tables_.empty() && !has_sets_) refuse();
    }

    [[nodiscard]] bool has_tables() const { return !tables_.empty(); }
    [[noreturn]] void refuse() const {
        if (nft_line_ != 0)
            fail(nft_line_,
                 "this is nftables' own syntax: load it, and import the output of `nft -j list ruleset`. "
                 "To leave this machine's firewall alone: unshare -rn sh -c 'nft -f FILE && nft -j list "
                 "ruleset'");
        fail(0, "no table found: give the output of iptables-save, ip6tables-save or `nft -j list ruleset`");
    }

    /// Call this once all dumps have added their sets. Returns whether the dump shows its IP version.
    bool survey() {
        bool shows_family = family_in_name(file_).has_value();
        for (SavedTable& table : tables_) {
            table.by_rules = family_shown_in(table);
            shows_family |= table.by_rules || table.by_header || names_icmpv6(table);
            for (const SavedLine& line : table.lines) note_filled_set(line);
        }
        return shows_family;
    }

    void add_tables() {
        const bool has_wrong_header = std::ranges::any_of(tables_, [](const SavedTable& table) {
            return table.by_header && table.by_rules && table.by_header != table.by_rules;
        });
        const auto family_of = [&](const SavedTable& table) -> std::optional<Family> {
            if (table.by_rules) return table.by_rules;
            if (table.by_header && !has_wrong_header) return table.by_header;
            if (!names_icmpv6(table)) return std::nullopt;
            return family_in_name(file_).value_or(Family::ipv6);
        };
        // A table that does not show its family is taken to have that of the table before it.
        std::optional<Family> last;
        for (const SavedTable& table : tables_)
            if (!last) last = family_of(table);
        if (!last && has_tables()) last = guess_family();
        for (const SavedTable& table : tables_) {
            const Family family = family_of(table).value_or(*last);
            last = family;
            if (has_wrong_header) {
                notice(table.line,
                       fmt::format("a '# Generated by' line in this file names the wrong IP version's tool, "
                                   "so going by the rules, this table is read as {}",
                                   name_of(family)));
            } else if (family == Family::ipv4 && !table.by_rules && names_icmpv6(table)) {
                notice(table.line,
                       "this table names ICMPv6, but is read as IPv4: if it is for IPv6, write "
                       "ip6tables-save in the '# Generated by' line above it");
            }
            add_table(table, family);
        }
    }

private:
    void notice(std::uint32_t line, const std::string& remark) {
        firewall_.notices.push_back(remark_at({file_, line}, remark));
    }

    /// For a dump in which neither a header nor a rule shows the IP version.
    Family guess_family() {
        const std::optional<Family> by_name = family_in_name(file_);
        const bool has_ipv4 = std::ranges::any_of(tables_, [&](const SavedTable& table) {
            return firewall_.chains.contains(prefix_for(Family::ipv4, table.name));
        });
        if (by_name.value_or(has_ipv4 ? Family::ipv6 : Family::ipv4) == Family::ipv4) return Family::ipv4;
        notice(0, fmt::format("no header or rule shows the IP version, so this file is read as IPv6, {}",
                              by_name ? "going by its name" : "since another file has the IPv4 rules"));
        return Family::ipv6;
    }

    /// Gives an ipset that `line` adds to a dynamic set, with the timeout of the first such rule.
    void note_filled_set(const SavedLine& line) {
        const auto option = std::ranges::find(line.words, "--add-set", &Argument::text);
        const auto found = line.words.end() - option < 2 ? ipsets_.end() : ipsets_.find(option[1].text);
        if (found == ipsets_.end() || !found->second.values || found->second.added) return;
        Ipset& set = found->second;
        set.added = std::make_shared<ValueList>(
            ValueList{.set = found->first,
                      .dynamic = DynamicSet{number_after(line, "--timeout").value_or(set.timeout), set.max}});
        set.values->set += "-saved";
    }

    [[nodiscard]] std::optional<Family> family_shown_in(const SavedTable& table) const {
        // Each tool passes over the rules that are marked for the other.
        const auto marks_family = [](const Argument& word) {
            return word.text == "-4" || word.text == "-6" || word.text == "--ipv4" || word.text == "--ipv6";
        };
        std::optional<Family> shown;
        for (const SavedLine& line : table.lines) {
            if (std::ranges::any_of(line.words, marks_family)) continue;
            for (std::size_t i = 1; i < line.words.size(); ++i) {
                const auto family = family_needed_by(line.words[i - 1].text, line.words[i].text, ipsets_);
                if (!family || line.words[i - 1].is_quoted) continue;
                if (shown && shown != family)
                    fail(line.number, fmt::format("this is for {}, in a table with rules for {}: give each "
                                                  "IP version a table of its own",
                                                  name_of(*family), name_of(*shown)));
                shown = family;
            }
        }
        return shown;
    }

    [[noreturn]] void fail(std::uint32_t line, const std::string& problem) const {
        throw InputError({file_, line}, problem);
    }

    [[nodiscard]] std::string_view peek_line() const {
        std::string_view line = rest_.substr(0, rest_.find('\n'));
        line.remove_prefix(std::min(line.find_first_not_of(" \t"), line.size()));
        return line.substr(0, line.find_last_not_of(" \t") + 1);
    }

    void skip_line() {
        rest_.remove_prefix(std::min(rest_.find('\n'), rest_.size() - 1) + 1);
        ++line_;
    }

    /// A quoted word may hold line breaks.
    SavedLine take_line() {
        SavedLine line{line_};
        bool in_word = false, in_quotes = false;
        std::size_t at = 0;
        for (; at < rest_.size() && (in_quotes || rest_[at] != '\n'); ++at) {
            // `--dport=22` is an option and its value.
            const bool ends_option = rest_[at] == '=' && in_word && !line.words.back().is_quoted &&
                                     line.words.back().text.starts_with("--");
            const bool is_blank = ends_option || (!in_quotes && (rest_[at] == ' ' || rest_[at] == '\t'));
            if (!is_blank && !in_word) line.words.emplace_back();
            in_word = !is_blank;
            if (is_blank) continue;
            Argument& word = line.words.back();
            if (rest_[at] == '"') {
                in_quotes = !in_quotes;
                word.is_quoted = true;
                continue;
            }
            if (in_quotes && rest_[at] == '\\' && at + 1 < rest_.size()) ++at;
            line_ += rest_[at] == '\n';
            word.text += rest_[at];
            if (word.text.size() > limits::word_bytes || line.words.size() > limits::word_bytes)
                fail(line.number, "this is longer than any that iptables writes: is a quote not closed?");
        }
        if (in_quotes) fail(line.number, "a quote is not closed");
        line.text = rest_.substr(0, at);
        rest_.remove_prefix(std::min(at + 1, rest_.size()));
        ++line_;
        return line;
    }

    void read_outside_tables() {
        const std::string_view line = peek_line();
        if (line.starts_with("# Generated by ")) header_ = line;
        if (line.starts_with('*') && table_kinds.contains(line.substr(1))) return read_table(line.substr(1));
        const bool has_even_quotes = std::ranges::count(line, '"') % 2 == 0;
        if ((line.starts_with("create ") || line.starts_with("add ")) && has_even_quotes)
            return read_ipset(take_line());
        if (nft_line_ == 0 && (line.starts_with("table ") || line == "flush ruleset")) nft_line_ = line_;
        if (line.starts_with("-A ") || line.starts_with("# Warning") || line.starts_with("# Table "))
            notice(line_, "passed over, outside any table: " + quote(line));
        skip_line();
    }

    void read_table(std::string_view name) {
        SavedTable table{std::string{name}, line_};
        const auto is_by = [&](std::string_view tool) {
            return header_.find(tool) != std::string_view::npos;
        };
        if (is_by("ip6tables") || is_by("iptables"))
            table.by_header = is_by("ip6tables") ? Family::ipv6 : Family::ipv4;
        for (skip_line(); peek_line() != "COMMIT";) {
            if (rest_.empty() || peek_line().starts_with('*'))
                fail(table.line, "this table has no COMMIT, so the dump may be cut short: save it again");
            if (peek_line().empty() || peek_line().starts_with('#')) {
                skip_line();
            } else {
                table.lines.push_back(take_line());
            }
            if (table.lines.size() > config::limits::rules)
                fail(line_, fmt::format("more than the limit of {} rules", config::limits::rules));
        }
        if (!is_by("ebtables") && !is_by("arptables")) tables_.push_back(std::move(table));
        header_ = {};
    }

    void read_ipset(const SavedLine& line) {
        if (line.words.size() < 3) return;
        const std::string &name = line.words[1].text, &value = line.words[2].text;
        const auto has = [&](const char* word) {
            return std::ranges::count(line.words, word, &Argument::text) != 0;
        };
        if (line.words[0].text == "create") {
            const bool is_plain = (value == "hash:ip" || value == "hash:net" || value == "bitmap:ip") &&
                                  !has("netmask") && !has("bitmask");
            has_sets_ = true;
            ipsets_[name] = {has("inet6") ? Family::ipv6 : Family::ipv4,
                             number_after(line, "timeout").value_or(0),
                             number_after(line, "maxelem").value_or(DynamicSet{}.max),
                             is_plain ? std::make_shared<ValueList>(ValueList{.set = name}) : nullptr};
            return;
        }
        const auto found = ipsets_.find(name);
        if (found == ipsets_.end() || !found->second.values) return;
        try {
            const config::AddressRange range = read_addresses(value);
            if (range.low.family != found->second.family)
                throw InputError("the set is of the other IP version");
            found->second.values->spans.push_back(span_of(range));
        } catch (const InputError& error) {
            fail(line.number, error.what());
        }
        if (number_after(line, "timeout").value_or(found->second.timeout) != 0 &&
            expiring_.insert(name).second)
            notice(line.number, "the saved entries of the set " + quote(name) + " no longer time out");
        if (has("nomatch")) found->second.values = nullptr;
    }

    void add_table(const SavedTable& table, Family family) {
        const std::string prefix = prefix_for(family, table.name);
        if (!firewall_.chains.emplace(prefix, Chain{}).second)
            fail(table.line,
                 fmt::format("{}is here twice: import one of them. If this one is the other IP version's, "
                             "keep the '# Generated by' line above it",
                             prefix));
        // The commands that follow may change a chain's policy, and may name a built-in chain without a line.
        std::map<std::string, Declaration> declared;
        std::vector<std::string> in_order;
        for (const SavedLine& line : table.lines) {
            const auto [name, declaration] = declaration_in(line, table.name);
            if (name.empty()) continue;
            const auto [at, is_new] = declared.try_emplace(name, declaration);
            if (is_new) in_order.push_back(name);
            if (!declaration.policy.empty() && (at->second.policy.empty() || declaration.policy != "-"))
                at->second = declaration;
        }
        for (const std::string& name : in_order) add_chain(name, declared[name], table.name, family);
        for (const SavedLine& line : table.lines) run_command(line, {prefix, family, firewall_, ipsets_});
    }

    struct Declaration {
        std::uint32_t line = 0;
        std::string policy;  ///< Empty for a built-in chain that has only rules.
    };

    /// The words of `line` after its counters.
    static std::span<const Argument> command_in(const SavedLine& line) {
        return std::span{line.words}.subspan(line.words.size() > 1 && line.words[0].text.starts_with('['));
    }

    /// The chain that `line` declares or brings into use. The name is empty if there is none.
    [[nodiscard]] std::pair<std::string, Declaration> declaration_in(const SavedLine& line,
                                                                     const std::string& table) const {
        const std::span<const Argument> words = command_in(line);
        const auto word = [&](std::size_t index) { return index < words.size() ? words[index].text : ""; };
        const bool is_policy = word(0) == "-P" || word(0) == "--policy";
        if (word(0) == "-N" || word(0) == "--new-chain") return {word(1), {line.number, "-"}};
        if (!is_policy && !word(0).starts_with(':')) {
            const bool is_built_in = table_kinds.at(table).hooks.contains(word(1)) || is_host_chain(word(1));
            return {is_built_in ? word(1) : "", {line.number}};
        }
        const std::string name = is_policy ? word(1) : word(0).substr(1), policy = word(is_policy ? 2 : 1);
        if (name.empty() || (policy != "ACCEPT" && policy != "DROP" && policy != "-"))
            fail(line.number, "expected a chain with its policy, as in ':FORWARD DROP [0:0]'");
        return {name, {line.number, policy}};
    }

    static bool is_host_chain(std::string_view name) { return name == "INPUT" || name == "OUTPUT"; }

    void add_chain(const std::string& name, const Declaration& declaration, const std::string& table,
                   Family family) {
        const std::string prefix = prefix_for(family, table), &policy = declaration.policy;
        firewall_.chains.emplace(prefix + name, Chain{name, table, family});
        if (is_host_chain(name)) {
            firewall_.host_chains.insert(prefix + name);
            firewall_.filters_host |= policy == "DROP";
            return;
        }
        const TableKind& kind = table_kinds.at(table);
        const auto hook = kind.hooks.find(name);
        if (hook == kind.hooks.end()) {
            if (policy != "-")
                fail(declaration.line, "this table has no built-in chain " + quote(name) +
                                           ", and only built-in chains have a policy: write '-'");
            return;
        }
        if ((policy == "-" || policy.empty()) && table != "nat")
            notice(declaration.line,
                   "the dump gives " + name +
                       " no policy, so Linux kept the one that it had, which is taken to be ACCEPT");
        firewall_.bases.push_back(
            {.key = prefix + name,
             .hook = hook->second,
             .priority = table == "nat" && hook->second == Hook::postrouting ? priority::snat : kind.priority,
             .is_nat = table == "nat",
             .family = family,
             .drops = policy == "DROP",
             .table = prefix});
    }

    /// Carries out one line of a table. Chains and their policies have been added already.
    void run_command(const SavedLine& line, const IptablesTable& table) {
        static const std::set<std::string_view> without_rule{"-N",       "--new-chain", "-P",
                                                             "--policy", "-Z",          "--zero"};
        const std::span<const Argument> words = command_in(line);
        const std::string& command = words[0].text;
        if (command.starts_with(':') || without_rule.contains(command)) return;
        // A file often starts by emptying the table, which is empty here anyway.
        if ((command == "-F" || command == "-X") && last_table_ != table.key_prefix) return;
        const bool inserts = command == "-I" || command == "--insert";
        if (words.size() < 2 || (!inserts && command != "-A" && command != "--append"))
            fail(
                line.number,
                "expected a chain, a rule that starts with -A or -I, or COMMIT: load the file, and give what "
                "iptables-save then writes");
        const auto chain = firewall_.chains.find(table.key_prefix + words[1].text);
        if (chain == firewall_.chains.end() || words[1].text.empty())
            fail(line.number,
                 "the table has no line for chain " + quote(words[1].text) + ", such as ':NAME - [0:0]'");
        last_table_ = table.key_prefix;
        firewall_.filters_host |= is_host_chain(words[1].text);

        const std::optional<std::uint64_t> number =
            inserts ? number_after(line, words[1].text) : std::nullopt;
        std::vector<Rule> parts = read_iptables_rule(words.subspan(number ? 3 : 2), table);
        const auto origin = std::make_shared<Origin>(Origin{{file_, line.number}, std::string{line.text}});
        for (Rule& part : parts) {
            firewall_.note_tracking(part, table.family);
            part.origin = origin;
        }
        std::vector<Rule>& rules = chain->second.rules;
        rules.insert(inserts ? start_of_rule(rules, number.value_or(1), line) : rules.end(),
                     std::make_move_iterator(parts.begin()), std::make_move_iterator(parts.end()));
    }

    /// The first part of the rule with `number`, counted from 1.
    std::vector<Rule>::iterator start_of_rule(std::vector<Rule>& parts, std::uint64_t number,
                                              const SavedLine& line) const {
        auto at = parts.begin();
        for (; number > 1 && at != parts.end(); --number)
            at = std::find_if(at, parts.end(), [&](const Rule& part) { return part.origin != at->origin; });
        if (number != 1) fail(line.number, "the chain has no such place to insert a rule at");
        return at;
    }

    const std::string& file_;
    std::string_view rest_;
    Firewall& firewall_;
    Ipsets& ipsets_;
    std::uint32_t line_ = 1;
    std::uint32_t nft_line_ = 0;  ///< The first line that looks like nftables' syntax.
    std::string_view header_;
    std::vector<SavedTable> tables_;
    std::string last_table_;          ///< The key prefix of the last table that got a rule.
    std::set<std::string> expiring_;  ///< The sets that have entries with a timeout.
    bool has_sets_ = false;
};

}  // namespace

void read_iptables_saves(std::span<const Dump* const> dumps, Firewall& firewall) {
    Ipsets ipsets;
    std::list<DumpReader> readers;
    for (const Dump* dump : dumps) readers.emplace_back(*dump, ipsets, firewall);
    if (!readers.empty() && std::ranges::none_of(readers, &DumpReader::has_tables)) readers.front().refuse();
    // A dump that does not show its IP version comes last, and gets the version that is left.
    std::vector<DumpReader*> known, unknown;
    for (DumpReader& reader : readers) (reader.survey() ? known : unknown).push_back(&reader);
    known.insert(known.end(), unknown.begin(), unknown.end());
    for (DumpReader* reader : known) reader->add_tables();
}

}  // namespace sluice::import

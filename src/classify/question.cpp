#include "sluice/classify/question.hpp"

#include <charconv>
#include <utility>

#include <fmt/core.h>

#include "sluice/config/interface_table.hpp"
#include "sluice/config/values.hpp"

namespace sluice::classify {
namespace {

/// Reads a packet's value for a rule field, with one overload for each type in config::match_fields.
class ValueParser {
public:
    explicit ValueParser(const config::Config& config) : interfaces_(config.interfaces) {}

    void parse(const std::string& text, packet::Protocol& protocol) {
        protocol = config::parse_protocol(text);
    }
    void parse(const std::string& text, std::uint16_t& port) { port = config::parse_port(text); }
    void parse(const std::string& text, packet::InterfaceId& id) { id = interfaces_.named(text); }
    void parse(const std::string& text, config::IcmpType& type) {
        type = of_family(config::parse_icmp_types(text));
    }
    void parse(const std::string& text, config::IcmpCode& code) {
        code = of_family(config::parse_icmp_codes(text));
    }
    void parse(const std::string& text, config::TcpFlags& flags) { flags = config::parse_tcp_flags(text); }
    void parse(const std::string& text, config::Dscp& dscp) { dscp = config::parse_dscp(text); }
    void parse(const std::string& text, config::IpLength& length) { length = config::parse_ip_length(text); }
    void parse(const std::string& text, config::ConnectionState& state) { state = config::parse_state(text); }
    void parse(const std::string& /*text*/, config::ReversePath& /*path*/) {}  // The routes give it.
    void parse(const std::string& text, config::Ttl& ttl) { ttl = config::parse_ttl(text); }
    void parse(const std::string& text, packet::IpAddress& address) {
        address = config::parse_address(text);
        if (std::exchange(family_, address.family).value_or(address.family) != address.family)
            throw InputError("--src and --dst must both be IPv4 or both be IPv6");
    }

private:
    template <class Number>
    [[nodiscard]] Number of_family(const std::vector<config::Range<Number>>& meanings) const {
        for (const auto& [low, high] : meanings) {
            if (low == high && low == config::icmp_number<Number>(family_.value_or(packet::Family::ipv4),
                                                                  static_cast<std::uint8_t>(low)))
                return low;
        }
        throw InputError("give one number, or a name that the ICMP of this IP version has");
    }

    config::InterfaceTable interfaces_;
    std::optional<packet::Family> family_;
};

/// The value of a field whose option is not given, where that is not the typical packet's.
std::optional<std::string> default_for(std::string_view field) {
    static const std::map<std::string_view, std::string> first_packet{
        {"tcp_flags", "syn"}, {"icmp_type", "echo-request"}, {"icmp_code", "0"}};
    const auto found = first_packet.find(field);
    return found == first_packet.end() ? std::nullopt : std::optional{found->second};
}

/// Reads \r, \n, \t, \\ and \xNN, since no argument can hold a NUL.
std::string unescape_payload(std::string_view text) {
    constexpr std::string_view letters = "rnt\\", meanings = "\r\n\t\\";
    std::string bytes;
    while (!text.empty()) {
        std::size_t used = 1;
        auto byte = static_cast<std::uint8_t>(text[0]);
        if (byte == '\\' && text.size() > 1 && letters.find(text[1]) != std::string_view::npos) {
            byte = meanings[letters.find(text[1])];
            used = 2;
        } else if (text.starts_with("\\x")) {
            used = 4;
            if (text.size() < used ||
                std::from_chars(&text[2], text.data() + used, byte, 16).ptr != text.data() + used)
                throw InputError("--payload: \\x needs two hexadecimal digits, as in \\x0a");
        }
        bytes += static_cast<char>(byte);
        text.remove_prefix(used);
    }
    return bytes;
}

}  // namespace

std::string option_for(std::string_view field) {
    std::string name =
        fmt::format("--{}", field.starts_with("match_") ? field.substr(field.find('_') + 1) : field);
    std::ranges::replace(name, '_', '-');
    return name;
}

Question read_question(const config::Config& config, const PacketText& text) {
    const auto given = [&](std::string_view name) {
        const auto found = text.find(std::string{name});
        return found == text.end() ? std::nullopt : std::optional{found->second};
    };
    Question question{.payload = unescape_payload(given("payload").value_or("")),
                      .over_limits = text.contains("over_limit")};
    packet::FlowKey& key = question.key;
    ValueParser parser{config};
    if (const auto in = given("in")) {
        const bool is_auto = *in == "auto" && !config::InterfaceTable{config.interfaces}.find_device(*in);
        question.entry = is_auto ? Question::Entry::by_route : Question::Entry::named;
    }
    config::for_each_match_field(
        [&]<class Listed, class Value>(const config::MatchField<Listed, Value>& field) {
            if (field.source == config::Source::route || field.source == config::Source::nat) return;
            if (field.name == "in" && question.entry != Question::Entry::named) return;
            if constexpr (std::is_same_v<Value, bool>) {
                if (given(field.name)) field.set(key, question.details, true);
            } else if (const auto word = given(field.name) ? given(field.name) : default_for(field.name)) {
                Value value{};
                try {
                    parser.parse(*word, value);
                } catch (const InputError& error) {
                    const bool is_list = field.name != "tcp_flags" && word->find(',') != std::string::npos;
                    throw InputError(fmt::format(
                        "{}: {}", option_for(field.name),
                        is_list ? "a packet has one value here, so ask about each in turn" : error.what()));
                }
                if (has(field.needs, key)) field.set(key, question.details, value);
            }
        });
    config::for_each_match_field([&](const auto& field) {
        if (given(field.name).value_or("0") == "0" || has(field.needs, key)) return;
        question.notices.push_back(fmt::format("such a packet has no {}, so {} is ignored",
                                               field.needs == config::Needs::ports ? "ports" : field.name,
                                               option_for(field.name)));
    });
    if (config.conntrack.enabled && key.has(packet::FlowKey::later_fragment))
        throw InputError(
            "connections are tracked, so a later fragment gets the verdict of its first: ask without "
            "--fragment");
    if (key.protocol == icmp_of(other_family(key.family())))
        question.notices.emplace_back(
            "icmp goes with IPv4, and icmpv6 with IPv6: for a ping, give the other --proto");
    if (key.has(packet::FlowKey::ipv6) && !key.has(packet::FlowKey::later_fragment) &&
        is_ipv6_extension(key.protocol))
        question.notices.emplace_back(
            "in IPv6 this is an extension header, and rules see only the protocol behind it: give that as "
            "--proto");
    return question;
}

}  // namespace sluice::classify

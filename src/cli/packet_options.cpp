#include "sluice/cli/packet_options.hpp"

namespace sluice::cli {
namespace {

/// What stands for a field's value in the help.
constexpr const char* word_for(const packet::IpAddress&) {
    return "ADDRESS";
}
constexpr const char* word_for(packet::Protocol) {
    return "PROTOCOL";
}
constexpr const char* word_for(std::uint16_t) {
    return "PORT";
}
constexpr const char* word_for(packet::InterfaceId) {
    return "NAME";
}
constexpr const char* word_for(config::IcmpType) {
    return "TYPE";
}
constexpr const char* word_for(config::IcmpCode) {
    return "CODE";
}
constexpr const char* word_for(config::TcpFlags) {
    return "FLAGS";
}
constexpr const char* word_for(config::Dscp) {
    return "DSCP";
}
constexpr const char* word_for(config::IpLength) {
    return "BYTES";
}
constexpr const char* word_for(config::ConnectionState) {
    return "STATE";
}
constexpr const char* word_for(config::ReversePath) {
    return "";  // The routes give it, so it has no option.
}
constexpr const char* word_for(config::Ttl) {
    return "HOPS";
}

}  // namespace

void PacketOptions::declare(Command& command) {
    const Option payload = command.option(
        "--payload", payload_, R"(The start of the TCP stream, or the datagram; \r \n \t \\ \xNN work)");
    config::for_each_match_field(
        [&]<class Listed, class Value>(const config::MatchField<Listed, Value>& field) {
            if (field.source == config::Source::route || field.source == config::Source::nat) return;
            const std::string name = classify::option_for(field.name);
            std::string help{field.help};
            if (field.name == "in") help += "; auto goes by the route back to its source";
            if constexpr (std::is_same_v<Value, bool>) {
                Option flag = command.flag(name, flags_[field.name], help);
                if (field.name == "fragment") flag.excludes(payload);
            } else {
                Option option = command.option(name, values_[field.name], help);
                option.shown_as(word_for(Value{}));
                if (field.required) option.required();
            }
        });
    command.flag("--over-limit", flags_["over_limit"],
                 "It exceeds each limit on rates or connections that it meets");
}

classify::PacketText PacketOptions::text() const {
    classify::PacketText text{{"payload", payload_}};
    for (const auto& [field, value] : values_)
        if (value) text.emplace(field, *value);
    for (const auto& [field, is_set] : flags_)
        if (is_set) text.emplace(field, "");
    return text;
}

}  // namespace sluice::cli

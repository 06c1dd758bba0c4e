#include "route_formats.hpp"

#include <algorithm>
#include <cstdint>
#include <deque>
#include <new>

#include <fmt/format.h>
#include <regex.h>

#include "sluice/config/limits.hpp"
#include "sluice/text/byte_stream.hpp"
#include "sluice/text/lines.hpp"

namespace sluice::config {
namespace {

struct OtherFormat {
    std::string_view name;
    std::string_view advice;
    /// A POSIX extended expression for the start of a line, in which tabs count as spaces. It must match no
    /// line of a valid route file.
    const char* signature = nullptr;
};

constexpr std::string_view use_ip_route = "use the output of `ip route` and `ip -6 route` instead";
constexpr std::string_view rewrite_lines = "write each route as 'PREFIX via ADDRESS', on a line of its own";
constexpr std::string_view export_or_rewrite =
    "use the output of `ip route` on that router, or write each route as 'PREFIX via ADDRESS'";

constexpr OtherFormat other_formats[] = {
    {"BIRD's output or configuration", export_or_rewrite,
     R"(^(BIRD [0-9v]|Table [^ ]+: *$|protocol [a-z]+.*\{|router id |route [0-9a-f.:]+/[0-9]+ .*;|)"
     R"([0-9a-f.:]+/[0-9]+ +(unicast|blackhole|unreachable|prohibited|multipath|via [^ ]+ on [^ ]+|dev [^ ]+) +\[))"},
    {"the output of `route` or `netstat -r`", use_ip_route,
     R"(^(Kernel IP(v6)? routing table|Routing tables|(Network )?Destination +(Gateway|Next Hop|Netmask)|)"
     R"(IPv[46] Route Table|Interface List|([0-9.]{7,}|default) +([0-9.]{7,}|\*) +[0-9.]{7,} |)"
     R"([0-9a-f:]+/[0-9]+ +(\[::\]|[0-9a-f:]+) +[U!]))"},
    {"a table from /proc/net", use_ip_route, R"(^(Iface +Destination|[0-9a-f]{32} [0-9a-f]{2} ))"},
    {"a script of `ip route` commands",
     "leave out the words before each prefix, or run it and save `ip route`",
     R"(^((sudo +)?ip +(-[46] +)?)?(r|ro|route) +(add|replace|append) )"},
    {"FRR's or Cisco's output or configuration", export_or_rewrite,
     R"(^(Codes: |Gateway of last resort|BGP table version|frr version |ip(v6)? route (vrf )?[0-9a-f]|)"
     R"([A-Z][A-Z0-9>*=qr ]* [0-9a-f.:/]+ +(\[[0-9]+/[0-9]+\]|is directly connected)))"},
    {"the output of `bgpdump`", "keep only the prefixes, as `bgpdump -m FILE | cut -d'|' -f6 | uniq` does",
     R"(^((TABLE_DUMP|BGP4MP)[A-Z0-9_]*\||TYPE: (TABLE_DUMP|BGP4MP)))"},
    {"YAML", "put its routes under 'routes:' in the config itself", R"(^(routes: *($|\[)|- +[^ ]))"},
    // A `;` starts a comment, unless a gateway follows it directly.
    {"CSV", rewrite_lines,
     R"(^("?[A-Za-z0-9_.:/-]+"?[,|]|"[^"]*";|[A-Za-z_ ]+,[A-Za-z_ ]|(prefix|network|destination|Prefix|Network|Destination);|)"
     R"([0-9a-f.:/]+;([0-9]+(\.[0-9]+){3}|[0-9a-f]+:[0-9a-f]*:[0-9a-f:]*) *(;|$)))"},
};

class Signature {
public:
    explicit Signature(const OtherFormat& other) : format(other) {
        if (regcomp(&compiled_, format.signature, REG_EXTENDED | REG_NOSUB) != 0) throw std::bad_alloc();
    }
    Signature(const Signature&) = delete;
    Signature& operator=(const Signature&) = delete;
    ~Signature() { regfree(&compiled_); }

    [[nodiscard]] bool matches(const std::string& line) const {
        return regexec(&compiled_, line.c_str(), 0, nullptr, 0) == 0;
    }

    const OtherFormat& format;

private:
    regex_t compiled_{};
};

[[noreturn]] void refuse_format(const Location& where, const OtherFormat& format) {
    throw InputError(where, fmt::format("this looks like {}, which is not a format of route files: {}",
                                        format.name, format.advice));
}

/// The common header of RFC 6396 section 2: a timestamp, then the type of a table dump or of BGP4MP.
bool is_mrt(packet::Bytes head) {
    if (head.size() < 12) return false;
    const bool utf16 = packet::load_be16(head.data()) == 0xfeff || (head[0] == 0 && head[1] != 0);
    const std::uint16_t type = packet::load_be16(&head[4]);
    return !utf16 && (type == 12 || type == 13 || type == 16 || type == 17) && head[6] == 0;
}

bool is_ip_route_save(packet::Bytes head) {
    return head.size() >= 4 && packet::load<std::uint32_t>(head.data()) == 0x45311224;
}

}  // namespace

void refuse_binary_route_formats(std::string_view bytes, const std::string& file) {
    text::ByteStream stream =
        text::decompressed(text::ByteStream::over(bytes, file), limits::table_file_bytes);
    const packet::Bytes head = stream.peek(12);
    if (is_mrt(head))
        refuse_format({file},
                      {"an MRT dump", "list its prefixes with `bgpdump -m FILE | cut -d'|' -f6 | uniq`"});
    if (is_ip_route_save(head))
        refuse_format({file}, {"the output of `ip route save`", "convert it with `ip route showdump`"});
}

void refuse_text_route_formats(std::string_view text, const std::string& file) {
    constexpr unsigned lines_examined = 20;
    constexpr std::size_t bytes_examined = 200;
    static const std::deque<Signature> signatures(std::begin(other_formats), std::end(other_formats));

    text::Lines lines(text, file);
    for (unsigned count = 0; count < lines_examined && lines.next(); ++count) {
        const std::string_view rest = lines.rest().substr(0, bytes_examined);
        std::string line(rest.substr(0, std::min(rest.find('#'), rest.find("//"))));
        std::ranges::replace(line, '\t', ' ');
        for (const Signature& signature : signatures) {
            if (signature.matches(line)) refuse_format(lines.where(lines.word()), signature.format);
        }
    }
}

}  // namespace sluice::config

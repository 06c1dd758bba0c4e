// The input is tried as a request and as a reply on the control socket, and as a scrape of the metrics.

#include "checked_config.hpp"
#include "sluice/control/http.hpp"
#include "sluice/control/request.hpp"
#include "sluice/control/set_commands.hpp"

namespace sluice::fuzz {
namespace {

void try_set_request(const control::Request& request) {
    read_or_refuse("", [&] {
        const control::SetRequest asked = control::SetRequest::from(request);
        check_entries(asked.entries);
        if (asked.timeout) check_timeout(*asked.timeout);
    });
}

}  // namespace

void try_input(packet::Bytes input) {
    const std::string_view bytes{reinterpret_cast<const char*>(input.data()), input.size()};
    if (const auto request = control::parse_request(bytes)) {
        require(control::is_whole_request(bytes), "the server does not wait for more after a request");
        require(control::parse_request(encode(*request)) == request, "a request survives the round trip");
        if (request->kind == control::Request::Kind::set) try_set_request(*request);
    }
    if (std::string_view rest = bytes; const auto reply = control::take_reply(rest)) {
        const std::string encoded = encode(*reply);
        rest = encoded;
        require(control::take_reply(rest) == reply && rest.empty(), "a reply survives the round trip");
    }

    bool scraped = false;
    const std::string response = control::http_response(bytes, [&scraped] {
        scraped = true;
        return "sluice_up 1\n";
    });
    require(response.starts_with(scraped ? "HTTP/1.1 200 " : "HTTP/1.1 4"), "all but a scrape is refused");
    require(!scraped || control::is_whole_http_request(bytes), "half a request is not served");
}

}  // namespace sluice::fuzz

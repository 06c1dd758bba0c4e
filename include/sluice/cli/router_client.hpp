#pragma once

#include <cstdio>

#include "sluice/cli/command.hpp"
#include "sluice/control/client.hpp"

namespace sluice::cli {

/// What the commands that talk to a running router share.
class RouterClient {
public:
    /// Declares --socket. The client must live as long as the command's action.
    explicit RouterClient(Command& command)
        : option_(
              command.option("-s,--socket", socket_, "The router's control.socket, if its config names one")
                  .shown_as("PATH")) {}
    RouterClient(const RouterClient&) = delete;
    RouterClient& operator=(const RouterClient&) = delete;

    [[nodiscard]] std::string ask(const control::Request& request) const {
        return control::ask(socket_, request);
    }
    [[nodiscard]] control::Client send(const control::Request& request) const { return {socket_, request}; }
    void print(const control::Request& request) const {
        control::Client client = send(request);
        while (std::fputs(client.next_reply().c_str(), stdout) != EOF && client.has_more()) {
        }
    }
    [[nodiscard]] const Option& option() const { return option_; }

private:
    std::optional<std::string> socket_;
    Option option_;
};

}  // namespace sluice::cli

#include "sluice/control/server.hpp"

#include <algorithm>
#include <atomic>
#include <map>
#include <mutex>
#include <utility>
#include <vector>

#include <pthread.h>
#include <spdlog/spdlog.h>
#include <sys/socket.h>

#include "sluice/control/connection.hpp"
#include "sluice/os/event.hpp"

namespace sluice::control {

/// Carries answers from other threads to the server's.
struct Server::Mailbox {
    enum class ClientId : std::uint64_t {};

    void post(ClientId client, std::string answer) {
        const std::lock_guard lock{mutex};
        answers.emplace(client, std::move(answer));
        posted.set();
    }

    std::map<ClientId, std::string> take() {
        const std::lock_guard lock{mutex};
        posted.clear();
        return std::exchange(answers, {});
    }

    os::Event posted;
    std::atomic<bool> closing = false;
    std::mutex mutex;
    std::map<ClientId, std::string> answers;
};

class Server::Loop {
public:
    Loop(os::FileDescriptor listener, Service service, std::shared_ptr<Mailbox> mailbox)
        : listener_(std::move(listener)), service_(std::move(service)), mailbox_(std::move(mailbox)) {
        polled_.reserve(max_clients + 2);  // So that sending an answer needs no memory.
    }

    void operator()() {
        while (!mailbox_->closing) {
            try {
                poll_once();
            } catch (const std::exception& error) {
                spdlog::warn("a request went unanswered: {}", error.what());
                // A client that waits for a reload must still learn its outcome.
                std::erase_if(clients_, [](auto& entry) { return !entry.second.is_owed_an_answer(); });
                std::this_thread::sleep_for(std::chrono::seconds{1});
            }
        }
        deliver_answers();
    }

private:
    using ClientId = Mailbox::ClientId;

    void poll_once() {
        constexpr int second = 1000;
        polled_.clear();
        for (const auto& [id, client] : clients_) polled_.push_back(client.interest());
        polled_.push_back({.fd = mailbox_->posted.descriptor(), .events = POLLIN});
        polled_.push_back({.fd = listener_.get(), .events = POLLIN});
        ::poll(polled_.data(), polled_.size(), clients_.empty() ? -1 : second);

        auto event = polled_.begin();
        for (auto& [id, client] : clients_) {
            if ((event++)->revents != 0) serve(id, client);
        }
        deliver_answers();
        std::erase_if(clients_,
                      [now = Connection::Clock::now()](auto& entry) { return entry.second.is_over(now); });
        if (polled_.back().revents != 0) accept_client();
    }

    void serve(ClientId id, Connection& client) {
        client.advance();
        if (client.stage() != Connection::Stage::reading || !service_.is_whole(client.request())) return;
        service_.answer(client.request(), client.socket(), [mailbox = mailbox_, id](std::string answer) {
            mailbox->post(id, std::move(answer));
        });
        client.await_answer();
    }

    void deliver_answers() {
        for (auto& [id, answer] : mailbox_->take()) {
            if (const auto found = clients_.find(id); found != clients_.end())
                found->second.answer(std::move(answer));
        }
    }

    /// Accepts one client a round, so that its request is read before later clients can evict it.
    void accept_client() {
        os::FileDescriptor socket{::accept4(listener_.get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC)};
        if (!socket && (errno == EAGAIN || errno == ECONNABORTED)) return;
        if (!socket) throw os::last_error("cannot accept a connection");
        if (clients_.size() == max_clients) {
            clients_.erase(
                std::ranges::min_element(clients_, {}, [](auto& entry) { return entry.second.deadline(); }));
        }
        clients_.emplace(ClientId{accepted_++}, std::move(socket));
    }

    os::FileDescriptor listener_;
    Service service_;
    std::shared_ptr<Mailbox> mailbox_;
    std::map<ClientId, Connection> clients_;
    std::vector<pollfd> polled_;
    std::uint64_t accepted_ = 0;
};

Server::Server(const char* thread_name, os::FileDescriptor listener, Service service)
    : mailbox_(std::make_shared<Mailbox>()) {
    thread_ = std::thread{Loop{std::move(listener), std::move(service), mailbox_}};
    pthread_setname_np(thread_.native_handle(), thread_name);
}

Server::~Server() {
    mailbox_->closing = true;
    mailbox_->posted.set();
    thread_.join();
}

}  // namespace sluice::control

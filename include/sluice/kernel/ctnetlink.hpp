#pragma once

#include "sluice/conntrack/record.hpp"
#include "sluice/port/netlink.hpp"

namespace sluice::kernel {

/// What ctnetlink says about one entry of Linux's connection table.
struct ConnectionMessage {
    enum class Kind : std::uint8_t {
        present,
        deleted,  ///< By a program.
        expired,  ///< Or evicted.
    };

    conntrack::Record record;
    Kind kind{};
};

/// Nothing for what is of no concern, or is malformed. It reads `nlmsg_len` bytes.
std::optional<ConnectionMessage> parse_connection(const nlmsghdr& header);

/// The connection table of the namespace of the thread that makes this.
class Ctnetlink {
public:
    using Visit = std::function<void(const ConnectionMessage&)>;

    Ctnetlink();

    /// These two throw std::system_error, as they do if Linux lacks the module nf_conntrack_netlink.
    void dump(const Visit& visit);
    /// How many more entries fit within 90% of `nf_conntrack_max`.
    std::size_t room();

    /// Replaces any entry that has one of the tuples.
    std::error_code create(const conntrack::Record& record);
    /// Sets the timeout and the state.
    std::error_code update(const conntrack::Record& record);
    std::error_code remove(const conntrack::Tuple& tuple,
                           conntrack::Direction direction = conntrack::original);

    /// Visits the changes that others have made.
    port::Netlink::Events read_events(const Visit& visit);
    /// It becomes readable when a change waits.
    [[nodiscard]] int descriptor() const { return events_.descriptor(); }

private:
    port::Netlink events_, requests_;
};

}  // namespace sluice::kernel

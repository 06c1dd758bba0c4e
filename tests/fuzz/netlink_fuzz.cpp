// The input is a run of rtnetlink and ctnetlink messages.

#include <linux/netlink.h>

#include "sluice/kernel/ctnetlink.hpp"
#include "sluice/kernel/mirror.hpp"
#include "target.hpp"

namespace sluice::fuzz {

void try_input(packet::Bytes input) {
    kernel::Mirror mirror{{{"lan"}, {"wan", true}}};
    while (input.size() >= sizeof(nlmsghdr)) {
        const std::size_t length = packet::load<nlmsghdr>(input.data()).nlmsg_len;
        if (length < sizeof(nlmsghdr) || length > input.size()) return;
        Copy bytes(input.data(), input.data() + length);
        bytes.resize(NLMSG_ALIGN(length));
        input = input.subspan(length);
        const auto& header = *reinterpret_cast<const nlmsghdr*>(bytes.data());
        if (const auto connection = kernel::parse_connection(header)) {
            const auto& [forth, back] = connection->record.tuples;
            require(forth.protocol == back.protocol && forth.flags == back.flags,
                    "a connection's tuples are of one kind");
        }
        const auto message = kernel::parse_message(header);
        if (!message) continue;
        mirror.apply(*message);

        kernel::RouteMirror& routes = mirror.routes();
        const kernel::RouteMirror::Batch batch = routes.begin_batch(100);
        for (const auto& [prefix, code] : batch.routes) {
            require(prefix.length <= (prefix.address.family == packet::Family::ipv4 ? 32 : 128),
                    "a prefix fits its family");
            require(code < route::Fib::first_target + routes.targets().size(), "a route's target exists");
        }
        routes.finish_batch(batch);
        route::Listing listing;
        routes.list(listing, SIZE_MAX);
        require(listing.rows.size() == routes.size(), "each route is counted");
    }
}

}  // namespace sluice::fuzz

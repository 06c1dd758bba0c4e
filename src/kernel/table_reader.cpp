#include "sluice/kernel/table_reader.hpp"

#include <linux/rtnetlink.h>
#include <spdlog/spdlog.h>

namespace sluice::kernel {

using namespace std::chrono_literals;

TableReader::TableReader(Mirror& mirror, counters::KernelCounts& counts)
    : mirror_(mirror),
      counts_(counts),
      events_({RTNLGRP_LINK, RTNLGRP_NEIGH, RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV6_IFADDR, RTNLGRP_IPV4_ROUTE,
               RTNLGRP_IPV6_ROUTE, RTNLGRP_NEXTHOP}) {}

void TableReader::apply(const nlmsghdr& header) {
    if (const auto message = parse_message(header)) mirror_.apply(*message);
}

// It also sees the routes that parse_message() leaves out, since they have a place in Linux's tree too.
void TableReader::note_ipv6_change(const nlmsghdr& header) {
    if (static_cast<const rtgenmsg*>(mnl_nlmsg_get_payload(&header))->rtgen_family != AF_INET6) return;
    ipv6_route_changed_ |= header.nlmsg_type == RTM_NEWROUTE || header.nlmsg_type == RTM_DELROUTE;
    ipv6_route_removed_ |= header.nlmsg_type == RTM_DELROUTE;
    // An address passes its new lifetime on to its subnet's route, which Linux does not announce.
    ipv6_is_in_doubt_ |= header.nlmsg_type == RTM_NEWADDR;
}

bool TableReader::read_events() {
    using enum port::Netlink::Events;
    constexpr std::size_t most = 20'000;
    const port::Netlink::Events result = events_.read_events(most, [this](const nlmsghdr& header) {
        note_ipv6_change(header);
        apply(header);
    });
    if (result == overrun) {
        spdlog::warn("kernel: Linux changed its tables faster than they were read; reading them afresh");
        ++counts_.overruns;
        mirror_.ask_for_dump();
    }
    return result != drained;
}

void TableReader::dump() {
    // What waits now is older than the dump, and must not be applied after it.
    for (unsigned round = 0; round < 100 && read_events(); ++round) {
    }
    ++counts_.dumps;
    bool is_whole = true;
    mirror_.begin_dump();
    for (const std::uint16_t type : {RTM_GETLINK, RTM_GETADDR, RTM_GETNEIGH, RTM_GETNEXTHOP})
        is_whole &= requests_.dump(type, AF_UNSPEC, std::bind_front(&TableReader::apply, this));
    mirror_.end_dump();
    if (!is_whole) mirror_.ask_for_dump();
    dump_routes(packet::Family::ipv4);
    mirror_.routes().sweep(packet::Family::ipv4);
    dump_ipv6_routes();
}

void TableReader::dump_routes(packet::Family family) {
    mirror_.routes().begin_dump(family);
    const bool is_whole = requests_.dump(RTM_GETROUTE, family == packet::Family::ipv4 ? AF_INET : AF_INET6,
                                         std::bind_front(&TableReader::apply, this));
    mirror_.routes().end_dump();
    if (!is_whole) mirror_.ask_for_dump();
}

void TableReader::dump_ipv6_routes() {
    const auto began = Mirror::Clock::now();
    ipv6_is_in_doubt_ = ipv6_route_changed_ = ipv6_route_removed_ = false;
    dump_routes(packet::Family::ipv6);
    const auto ended = Mirror::Clock::now();
    next_ipv6_check_ = ended + std::clamp<Mirror::Clock::duration>(20 * (ended - began), 200ms, 10s);

    // An added route can only make the dump repeat others. A removal, announced or not, can make it skip
    // some.
    const bool may_have_skipped = read_events() || mirror_.needs_dump() || ipv6_route_removed_;
    if (!may_have_skipped) mirror_.routes().sweep(packet::Family::ipv6);
    ipv6_is_in_doubt_ |= may_have_skipped || ipv6_route_changed_;
}

void TableReader::check_ipv6_routes() {
    if ((ipv6_is_in_doubt_ || mirror_.routes().has_volatile_routes()) &&
        Mirror::Clock::now() >= next_ipv6_check_)
        dump_ipv6_routes();
}

}  // namespace sluice::kernel

#include "sluice/datapath/fragments/fragment_table.hpp"

namespace sluice::datapath {
namespace {

packet::FlowKey on_link(packet::FlowKey datagram, packet::InterfaceId in) {
    datagram.in = in;
    return datagram;
}

}  // namespace

// A link-local or multicast address names other hosts on each link.
packet::FlowKey FragmentTable::datagram_key(const packet::FlowKey& fragment,
                                            const packet::FragmentPlace& place) {
    const packet::FlowKey datagram = packet::datagram_of(fragment, place.id);
    const packet::IpAddress dst = fragment.dst();
    return dst.is_link_local() || dst.is_multicast() ? on_link(datagram, fragment.in) : datagram;
}

void FragmentTable::remember(const FirstFragment& first, const packet::FragmentPlace& place) {
    const packet::FlowKey datagram = datagram_key(first.arrived, place);
    const packet::FlowKey here = on_link(datagram, first.arrived.in);
    // A duplicate that is dropped, as by a limit, must not take the rest of the datagram with it.
    const auto* known = is_drop(first.verdict.fate) ? firsts_.find(here) : nullptr;
    if (known != nullptr && known->value.arrived == first.arrived && !is_drop(known->value.verdict.fate) &&
        first.expires - known->value.expires < std::chrono::seconds{2})
        return;
    firsts_.count(firsts_.insert(here, first), place);
    log_.add(datagram, first);
}

std::optional<FirstFragment> FragmentTable::recall(const packet::FlowKey& key,
                                                   const packet::FragmentPlace& place, cache::Time now) {
    const packet::FlowKey datagram = datagram_key(key, place);
    auto* entry = firsts_.find(on_link(datagram, key.in));
    if (entry == nullptr || entry->value.expires < now) return log_.find(datagram, key.in, now);
    firsts_.count(*entry, place);
    return entry->value;
}

}  // namespace sluice::datapath

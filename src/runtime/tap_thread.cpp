#include "sluice/runtime/tap_thread.hpp"

#include <poll.h>
#include <pthread.h>

#include "sluice/conntrack/translate.hpp"
#include "sluice/packet/ethernet.hpp"

namespace sluice::runtime {
namespace {

/// Tracks a packet from Linux, so that the answers are `established` and NAT keeps off its port. If a
/// translated connection has that port towards the same peer, the packet gets another. Returns false if there
/// is none, and the packet must be dropped.
bool track_own(const snapshot::Snapshot& snapshot, std::span<std::uint8_t> frame) {
    const std::optional<packet::EthernetHeader> header = packet::parse_ethernet(frame);
    if (!header || !ip_family(header->type)) return true;
    const std::span<std::uint8_t> ip = frame.subspan(header->length);
    const packet::ParsedIp parsed = parse_ip(*ip_family(header->type), ip, ip.size(), packet::Origin::wire);
    const packet::FlowKey& key = parsed.summary.key;
    if (parsed.fate != packet::Fate::forward || key.has(packet::FlowKey::later_fragment) ||
        packet::load<packet::MacAddress>(frame.data()).is_multicast())
        return true;
    const auto datagram = conntrack::Datagram::of(parsed, ip);
    const conntrack::Identity identity = identify(key, datagram);
    if (identity.role == conntrack::Role::none) return true;

    conntrack::Table::Session session{*snapshot.connections,
                                      static_cast<conntrack::ThreadId>(snapshot.workers.size()),
                                      datapath::ArrivalClock{}.time_at(eal::cycles_now())};
    conntrack::Handle handle = session.find(identity.tuple);
    if (!handle.is_set() || (identity.role != conntrack::Role::error &&
                             session.track(handle, datagram) == conntrack::Effect::reopens)) {
        if (!may_open(identity, datagram)) return true;
        const auto opened =
            session.open({.from = identity.tuple, .to = identity.tuple, .is_from_router = true});
        if (const auto* refusal = std::get_if<conntrack::Refusal>(&opened))
            return *refusal != conntrack::Refusal::no_port;
        handle = std::get<conntrack::Handle>(opened);
        session.track(handle, datagram);
    }
    session.count(handle, parsed.summary.ip_length);
    if (session[handle].changes_only_ports())
        conntrack::translate(datagram, session[handle].tuple(other(handle.direction())).reversed());
    return true;
}

}  // namespace

TapThread::TapThread(Dataplane& dataplane, const eal::MbufPool& pool)
    : dataplane_(dataplane), pool_(pool), thread_([this](const std::stop_token& stop) { run(stop); }) {
    pthread_setname_np(thread_.native_handle(), "taps");
}

void TapThread::set_taps(Taps taps) {
    const std::lock_guard lock{mutex_};
    taps_.swap(taps);
}

void TapThread::run(const std::stop_token& stop) {
    constexpr std::chrono::milliseconds timeout{100};
    Taps taps;
    std::vector<pollfd> polled;
    for (auto renew_at = std::chrono::steady_clock::time_point{}; !stop.stop_requested();) {
        if (const auto now = std::chrono::steady_clock::now(); now >= renew_at) {
            if (const std::lock_guard lock{mutex_}; taps != taps_) taps = taps_;
            polled.clear();
            for (const auto& tap : taps) polled.push_back({tap ? tap->descriptor() : -1, POLLIN});
            renew_at = now + timeout;
        }
        ::poll(polled.data(), polled.size(), timeout.count());
        for (std::size_t id = 0; id < taps.size(); ++id) {
            if ((polled[id].revents & POLLIN) != 0)
                send_waiting(static_cast<packet::InterfaceId>(id), *taps[id]);
            if ((polled[id].revents & POLLERR) != 0)
                polled[id].fd = -1;  // It was deleted, and will be made again.
        }
    }
}

void TapThread::send_waiting(packet::InterfaceId id, const kernel::Tap& tap) {
    const auto snapshot = dataplane_.snapshot();
    for (std::size_t count = 0; count < port::burst_size; ++count) {
        const std::span<std::uint8_t> bytes = tap.read(buffer_);
        if (bytes.size() < packet::ethernet::size) return;
        const bool may_leave = !snapshot->connections || track_own(*snapshot, bytes);
        rte_mbuf* frame = may_leave ? pool_.copy_of(bytes) : nullptr;
        ++(frame != nullptr && dataplane_.punt_queues().send((*snapshot->links)[id], frame) ? from_linux_
                                                                                            : lost_);
    }
}

void TapThread::deliver(const host::ReceivedFrame& received, const port::Link& link) {
    std::array<std::uint8_t, packet::ethernet::size> header{};
    const packet::MacAddress to = received.dst_mac();
    packet::store(header.data(), to.is_multicast() || link.owns(to) ? to : link.mac);
    packet::store(&header[sizeof to], received.src_mac());
    packet::store_be16(&header[packet::ethernet::type], static_cast<std::uint16_t>(received.type()));
    const auto in = static_cast<std::size_t>(received.in);
    std::unique_lock lock{mutex_};
    const auto tap = in < taps_.size() ? taps_[in] : nullptr;
    lock.unlock();
    ++(tap && tap->write(header, received.payload()) ? to_linux_ : lost_);
}

void TapThread::add_counts(counters::KernelCounts& counts) const {
    counts.to_linux = to_linux_;
    counts.from_linux = from_linux_;
    counts.lost = lost_;
}

}  // namespace sluice::runtime

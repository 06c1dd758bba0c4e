#include "sluice/stats/sflow.hpp"

#include <utility>

namespace sluice::stats {
namespace {

/// Writes XDR (RFC 4506): big-endian words, and bytes padded to a whole word.
class Xdr {
public:
    /// Keeps the low 32 bits of each.
    Xdr& words(std::initializer_list<std::uint64_t> values) {
        for (const std::uint64_t value : values)
            for (const unsigned shift : {24, 16, 8, 0})
                bytes_.push_back(static_cast<std::uint8_t>(value >> shift));
        return *this;
    }
    Xdr& hyper(std::uint64_t value) { return words({value >> 32, value}); }
    Xdr& fixed(packet::Bytes bytes) {
        bytes_.insert(bytes_.end(), bytes.begin(), bytes.end());
        bytes_.resize((bytes_.size() + 3) / 4 * 4);
        return *this;
    }
    Xdr& opaque(packet::Bytes bytes) { return words({bytes.size()}).fixed(bytes); }
    /// A sample or a record: its format, its length and its contents.
    Xdr& tagged(std::uint32_t format, const Xdr& contents) {
        return words({format}).opaque(contents.bytes());
    }

    [[nodiscard]] packet::Bytes bytes() const { return bytes_; }

private:
    std::vector<std::uint8_t> bytes_;
};

std::uint32_t if_index(packet::InterfaceId id) {
    return static_cast<std::uint32_t>(id) + 1;
}

/// A flow sample's `output`: an interface, the router itself, or the reason for a discard.
std::uint32_t output_of(const capture::Sample& sample) {
    using enum packet::Fate;
    constexpr std::uint32_t internal = 0x3fff'ffff, discarded = 0x4000'0000;
    constexpr std::uint32_t net_unreachable = 0, unknown = 256, ttl_exceeded = 257, acl = 258,
                            no_buffer = 259, packet_too_big = 262;
    const packet::Fate fate = sample.fate;
    if (fate == forward) return if_index(sample.out);
    if (fate == local) return internal;
    if (fate == rule || fate == default_action || fate == rejected) return discarded | acl;
    if (fate == no_route || fate == blackhole || fate == link_down) return discarded | net_unreachable;
    if (fate == ttl_expired) return discarded | ttl_exceeded;
    if (fate == too_big) return discarded | packet_too_big;
    return discarded | (name(fate).ends_with("_full") ? no_buffer : unknown);
}

}  // namespace

void SflowEncoder::add(const capture::Sample& sample, std::uint64_t lost) {
    constexpr std::uint32_t flow_sample = 1, sampled_header = 1, ethernet = 1, fcs = 4, records = 1;
    Source& source = sources_[sample.in];
    source.lost += lost;
    source.pool += (lost + 1) * sample.rate;
    Xdr fields;
    fields.words({++source.flow_samples, if_index(sample.in), sample.rate, source.pool, source.lost,
                  if_index(sample.in), output_of(sample), records});
    fields.tagged(sampled_header, Xdr{}.words({ethernet, sample.length + fcs, fcs}).opaque(sample.bytes()));
    append(Xdr{}.tagged(flow_sample, fields).bytes());
}

void SflowEncoder::add(const counters::Totals& totals) {
    for (const auto* list : {&totals.ports, &totals.vlans})
        for (const counters::PortTotals& each : *list) add(each, totals.config->interface(each.interface));
}

// Sluice does not tell unicast frames from others, so all count as unicast.
void SflowEncoder::add(const counters::PortTotals& counts, const config::Interface& interface) {
    constexpr std::uint32_t counter_sample = 2, if_counters = 1, port_name = 1005, records = 2;
    constexpr std::uint32_t ethernet = 6, l2_vlan = 135, full_duplex = 1, admin_up = 1, oper_up = 2;
    constexpr std::uint32_t unknown = UINT32_MAX, unknown_speed = 0, longest_name = 255;
    const counters::DeviceLosses& losses = counts.losses;
    Xdr generic;
    generic.words({if_index(counts.interface), interface.vlan ? l2_vlan : ethernet}).hyper(unknown_speed);
    generic.words({full_duplex, admin_up | (counts.link_up ? oper_up : 0)});
    generic.hyper(counts.rx.bytes).words({counts.rx.packets, unknown, unknown});
    generic.words({losses.rx_missed + losses.rx_no_mbuf, losses.rx_errors, unknown});
    generic.hyper(counts.tx.bytes).words({counts.tx.packets, unknown, unknown});
    generic.words({unknown, losses.tx_errors, interface.promiscuous ? 1U : 0U});
    const packet::Bytes name{reinterpret_cast<const std::uint8_t*>(interface.name.data()),
                             std::min<std::size_t>(interface.name.size(), longest_name)};
    Xdr fields;
    fields.words({++sources_[counts.interface].counter_samples, if_index(counts.interface), records});
    fields.tagged(if_counters, generic).tagged(port_name, Xdr{}.opaque(name));
    append(Xdr{}.tagged(counter_sample, fields).bytes());
}

void SflowEncoder::append(packet::Bytes sample) {
    constexpr std::size_t room = 1280 - 40 - 8 - 40;  // IPv6's least MTU, less the IP, UDP and sFlow headers.
    if (samples_.size() + sample.size() > room) flush();
    samples_.insert(samples_.end(), sample.begin(), sample.end());
    ++waiting_;
}

void SflowEncoder::flush() {
    if (waiting_ == 0) return;
    constexpr std::uint32_t version = 5, sub_agent = 0;
    const std::uint64_t uptime = (std::chrono::steady_clock::now() - started_) / std::chrono::milliseconds{1};
    Xdr datagram;
    datagram.words({version, agent_.family == packet::Family::ipv4 ? 1U : 2U});
    datagram.fixed({agent_.bytes.data(), address_bytes(agent_.family)});
    datagram.words({sub_agent, ++datagrams_, uptime, std::exchange(waiting_, 0)}).fixed(samples_);
    samples_.clear();
    send_(datagram.bytes());
}

}  // namespace sluice::stats

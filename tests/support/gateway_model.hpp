#pragma once

#include <map>
#include <memory>
#include <set>

#include <fmt/format.h>
#include <gtest/gtest.h>

#include "linux_tcp_states.hpp"
#include "rule_interpreter.hpp"
#include "wire_packet.hpp"

namespace sluice::test {

/// What a router with state and NAT should do with each packet, by a plain reading of docs/nat.md. It shares
/// no code with the router. Its connections never expire, and its table is never full.
class GatewayModel {
public:
    struct Outcome : RuleInterpreter::Result {
        config::ConnectionState state{};
        WirePacket leaving;    ///< With Fate::forward.
        bool reopens = false;  ///< It ends a closed TCP connection, and may open another with the same tuple.
        bool is_pinned = false, returns_by_uplink = false;  ///< Its connection has changed its path.
    };

    /// The connections stay.
    void reload(const config::Config& config) {
        config_ = config;
        interpreter_.emplace(config);
        servers_.clear();
    }

    /// `left` is the frame that the router sent for the packet, or empty. The router may choose among several
    /// NAT ports and pool addresses, so the model reads the choice there and checks that it is allowed. A
    /// later fragment must directly follow its first.
    Outcome process(const WirePacket& sent, packet::Bytes left) {
        Outcome outcome;
        if (sent.part == WirePacket::Part::later_fragment) {
            outcome = of_later_fragment_;
            if (sent.in != first_facts_.key.in && !is_drop(outcome.fate)) {
                first_facts_.key.in = sent.in;
                static_cast<RuleInterpreter::Result&>(outcome) = (*interpreter_)(first_facts_).value();
                steer(sent.tuple, first_facts_.key, outcome);
            }
            outcome.continued.clear();
        } else {
            outcome = decide(sent, left);
        }
        WirePacket& leaving = outcome.leaving;
        leaving.number = sent.number;
        leaving.part = sent.part;
        leaving.ttl = sent.ttl - 1;
        if (outcome.dscp != classify::Verdict::keep_dscp) leaving.dscp = outcome.dscp;
        if (outcome.fate == packet::Fate::forward) outcome.fate = fate_on_link(sent, outcome);
        return outcome;
    }

    /// The tuple of the packets that answer `tuple`, if it has a connection.
    [[nodiscard]] std::optional<FiveTuple> answer_to(const FiveTuple& tuple) const {
        const auto found = connections_.find(tuple);
        if (found == connections_.end()) return std::nullopt;
        return found->second->tuples[found->second->tuples[0] == tuple];
    }

    /// Checks that a source port changed only where another connection has used it. Workers open connections
    /// in any order, so this can be known only at the end. Returns how many changed.
    [[nodiscard]] std::size_t check_changed_ports() const {
        for (const std::uint16_t port : lost_ports_)
            EXPECT_GT(port_users_.at(port).size(), 1) << "port " << port << " was free, and was not kept";
        return lost_ports_.size();
    }

private:
    using State = config::ConnectionState;

    /// Each array has the original direction first.
    struct Connection {
        std::array<FiveTuple, 2> tuples;
        packet::InterfaceId in{};
        std::vector<route::NextHop> pin;  ///< What a `via` rule gave its first packet.
        bool replied = false;
        std::string_view tcp_state = "none";
        bool picked_up = false, saw_fin = false, simultaneous = false;
        std::array<bool, 2> has_sent{}, last_sent_reset{};
    };
    enum class Step : std::uint8_t { passes, invalid, ends, reopens };

    static Step step_tcp(Connection& tcp, const WirePacket& sent, bool is_reply) {
        const bool is_reset = (sent.tcp_flags & packet::tcp_rst) != 0;
        std::string_view next = linux_tcp_transition(tcp.tcp_state, sent.tcp_flags, is_reply);
        if (next == "invalid") return Step::invalid;
        if (next == "syn_sent" && (tcp.tcp_state == "time_wait" || tcp.tcp_state == "close")) {
            if (tcp.saw_fin || tcp.last_sent_reset[is_reply]) return Step::reopens;
            next = "ignored";
        }
        if (next != "ignored") {
            tcp.picked_up |= tcp.tcp_state == "none" && next == "established";
            tcp.has_sent[is_reply] |= !is_reset || tcp.tcp_state != "close";
            const bool has_ack = (sent.tcp_flags & packet::tcp_ack) != 0;
            if (has_ack && (sent.acks_unsent_data || !tcp.has_sent[!is_reply]) && !tcp.picked_up)
                return Step::invalid;
            if (is_reset && !tcp.replied) return Step::ends;
            tcp.simultaneous |= next == "syn_sent2";
            tcp.saw_fin |= next == "fin_wait";
            const bool completes =
                tcp.simultaneous && next == "syn_recv" && (sent.tcp_flags & packet::tcp_syn) == 0;
            tcp.tcp_state = completes ? "established" : next;
        }
        tcp.last_sent_reset[is_reply] = is_reset;
        return Step::passes;
    }

    static bool may_open(const WirePacket& sent) {
        if (sent.reporter) return false;
        if (sent.tuple.protocol != packet::Protocol::tcp) return sent.tuple.sport != 0;
        return linux_tcp_transition("none", sent.tcp_flags, false) != "invalid";
    }

    /// Gives the packet the state and the translation of its connection. False if it has no connection.
    bool track(const WirePacket& sent, TestPacket& facts, FiveTuple& target) {
        const auto found = connections_.find(sent.tuple);
        if (found == connections_.end()) return false;
        const std::shared_ptr<Connection> connection = found->second;
        const auto& [original, reply] = connection->tuples;
        const bool is_reply = sent.tuple != original;
        const bool is_tcp = sent.key().protocol == packet::Protocol::tcp;
        const Step step = is_tcp ? step_tcp(*connection, sent, is_reply) : Step::passes;
        if (step == Step::ends || step == Step::reopens)
            for (const FiveTuple& tuple : connection->tuples) connections_.erase(tuple);
        if (step == Step::invalid || step == Step::reopens) return step == Step::invalid;
        connection->replied |= is_reply && !sent.reporter;
        current_ = connection;
        facts.state = sent.reporter         ? State::related
                      : connection->replied ? State::established
                                            : State::unanswered;
        facts.has_dnat = original.dst != reply.src || original.dport != reply.sport;
        target = (is_reply ? original : reply).reversed();
        return true;
    }

    Outcome decide(const WirePacket& sent, packet::Bytes left) {
        TestPacket facts{.tcp_flags = sent.tcp_flags,
                         .dscp = sent.dscp,
                         .ttl = sent.ttl,
                         .icmp_type = sent.icmp_type(),
                         .length = static_cast<std::uint16_t>(sent.ip_packet().size()),
                         .state = State::invalid,
                         .before_nat = sent.key()};
        FiveTuple target = sent.tuple;
        current_ = nullptr;
        const bool had_connection = connections_.contains(sent.tuple);
        const bool opens = !track(sent, facts, target) && may_open(sent);
        if (opens) target = destination_for(sent, left);
        facts.has_dnat |= opens && target != sent.tuple;
        if (opens) facts.state = State::unanswered;
        WirePacket routed = sent;
        routed.tuple.dst = target.dst;
        routed.tuple.dport = target.dport;
        facts.key = routed.key();

        Outcome outcome{(*interpreter_)(facts).value(), facts.state, sent, opens && had_connection};
        steer(sent.tuple, facts.key, outcome);
        const bool is_orphaned = opens && outcome.fate == packet::Fate::forward &&
                                 fate_on_link(sent, outcome) != packet::Fate::forward;
        if (opens && outcome.fate == packet::Fate::forward && !is_orphaned) {
            const packet::InterfaceId out = outcome.hops.front().interface;
            const FiveTuple chosen = left.empty() ? target : five_tuple_of(left);
            target.src = source_for(sent, facts.key, out, chosen.src);
            target.sport = chosen.sport;
            const config::Translation* snat = interpreter_->first_match(config_.snat, facts.key, out);
            if (snat != nullptr && snat->ports) {
                target.sport = std::clamp(chosen.sport, snat->ports->low, snat->ports->high);
            } else if (target.sport != sent.tuple.sport) {
                lost_ports_.push_back(sent.tuple.sport);
            }
            open(sent, target);
            if (outcome.rule != classify::RuleId::none &&
                config_.rules->at(fmt::underlying(outcome.rule) - 1).has_via())
                current_->pin = outcome.hops;
        }
        outcome.leaving.tuple = target;
        if (sent.reporter && target.src != sent.tuple.src) outcome.leaving.reporter = target.src;
        of_later_fragment_ = outcome;
        first_facts_ = facts;
        if (is_orphaned) of_later_fragment_.fate = packet::Fate::orphan_fragment;
        return outcome;
    }

    /// Gives a packet of `current_` that connection's path. A test must not change its `via` rules in a
    /// reload.
    void steer(const FiveTuple& tuple, const packet::FlowKey& routed, Outcome& outcome) const {
        const bool is_blackholed = outcome.fate == packet::Fate::blackhole;
        if (!current_ || (outcome.fate != packet::Fate::forward && !is_blackholed)) return;
        const auto& [original, reply] = current_->tuples;
        std::vector<route::NextHop> hops;
        if (tuple == original) {
            hops = current_->pin;
        } else if ((original.dst != reply.src || original.dport != reply.sport) && !is_blackholed &&
                   outcome.hops.front().interface != current_->in) {
            hops = interpreter_->routes().paths_by(current_->in, routed.dst());
        }
        if (hops.empty()) return;
        (tuple == original ? outcome.is_pinned : outcome.returns_by_uplink) = hops != outcome.hops;
        outcome.hops = hops;
        outcome.fate = packet::Fate::forward;
    }

    [[nodiscard]] packet::Fate fate_on_link(const WirePacket& sent, const Outcome& outcome) const {
        if (sent.ttl <= 1) return packet::Fate::ttl_expired;
        return sent.ip_packet().size() > config_.interface(outcome.hops.front().interface).mtu
                   ? packet::Fate::too_big
                   : packet::Fate::forward;
    }

    /// The router may give a client any server of a pool, but always the same. The rules of a test must treat
    /// all servers of a pool alike, because a dropped packet does not show the choice.
    FiveTuple destination_for(const WirePacket& sent, packet::Bytes left) {
        FiveTuple target = sent.tuple;
        const config::Translation* dnat = interpreter_->first_match(config_.dnat, sent.key());
        if (dnat == nullptr || dnat->destinations.empty()) return target;
        const config::Destination* server = dnat->destinations.data();
        target.dst = server->addresses.low;
        for (const config::Destination& each : dnat->destinations) {
            if (left.empty() ||
                five_tuple_of(left).dst !=
                    std::clamp(five_tuple_of(left).dst, each.addresses.low, each.addresses.high))
                continue;
            server = &each;
            target.dst = servers_.try_emplace({dnat, target.src}, five_tuple_of(left).dst).first->second;
        }
        if (!server->ports) return target;
        const auto [low, high] = *server->ports;
        const config::Match& entry = config_.dnat.rules[dnat - config_.dnat.translations.data()].match;
        if (target.dport < low || target.dport > high)
            target.dport = low == high ? low : low + target.dport - entry.dport.at(0).low;
        return target;
    }

    /// Each interface must have one address of each family.
    packet::IpAddress source_for(const WirePacket& sent, const packet::FlowKey& routed,
                                 packet::InterfaceId out, const packet::IpAddress& chosen) {
        const packet::IpAddress& host = sent.tuple.src;
        const packet::Prefix own =
            *std::ranges::find(config_.interface(out).addresses, host.family,
                               [](const packet::Prefix& each) { return each.address.family; });
        const config::Translation* snat = interpreter_->first_match(config_.snat, routed, out);
        if (snat == nullptr) {
            const bool is_hairpin = out == sent.in && routed.dst() != sent.tuple.dst && own.contains(host);
            return is_hairpin ? sent.tuple.dst : host;
        }
        switch (snat->kind) {
            case config::Translation::Kind::none: return host;
            case config::Translation::Kind::masquerade: return own.address;
            case config::Translation::Kind::addresses: break;
        }
        const auto [low, high] = snat->addresses;
        return pool_addresses_.try_emplace({host, low, high}, std::clamp(chosen, low, high)).first->second;
    }

    void open(const WirePacket& sent, const FiveTuple& target) {
        const auto connection = current_ =
            std::make_shared<Connection>(Connection{{sent.tuple, target.reversed()}, sent.in});
        // An unasked connection to a NAT address gives way to the host that has the port.
        if (const auto rival = connections_.find(target.reversed());
            rival != connections_.end() && target.src != sent.tuple.src && !rival->second->replied &&
            rival->second->tuples == std::array{target.reversed(), target}) {
            connections_.erase(rival);
            connections_.erase(target);
        }
        for (const FiveTuple& tuple : connection->tuples) {
            EXPECT_TRUE(connections_.emplace(tuple, connection).second) << "two connections have one tuple";
            for (const std::uint16_t port : {tuple.sport, tuple.dport}) port_users_[port].insert(sent.tuple);
        }
        if (sent.tuple.protocol == packet::Protocol::tcp) step_tcp(*connection, sent, false);
    }

    config::Config config_;
    std::optional<RuleInterpreter> interpreter_;
    std::map<FiveTuple, std::shared_ptr<Connection>> connections_;  ///< Each under both of its tuples.
    std::shared_ptr<Connection> current_;  ///< That of the last packet, if it has one.
    Outcome of_later_fragment_;
    TestPacket first_facts_;  ///< A later fragment from another link is judged by these, with its own link.
    /// By the inner host and the two ends of the pool.
    std::map<std::array<packet::IpAddress, 3>, packet::IpAddress> pool_addresses_;
    /// By the `dnat` entry and the client.
    std::map<std::pair<const config::Translation*, packet::IpAddress>, packet::IpAddress> servers_;
    /// The original tuples of all connections that ever had the port.
    std::map<std::uint16_t, std::set<FiveTuple>> port_users_;
    std::vector<std::uint16_t> lost_ports_;
};

}  // namespace sluice::test

#pragma once

#include <algorithm>
#include <string_view>
#include <vector>

#include "sluice/packet/parse.hpp"

namespace sluice::test {

/// The state that Linux's conntrack enters on a segment, by its names in lower case. The answer is "ignored"
/// if the segment passes and changes no state, and "invalid" if it does not pass.
inline std::string_view linux_tcp_transition(std::string_view state, std::uint8_t flags, bool is_reply) {
    using namespace packet;
    enum Sender { client, server, either };
    struct Transition {
        Sender sender;
        unsigned flags;
        std::vector<std::string_view> from;
        std::string_view to;
    };
    constexpr unsigned syn_ack = tcp_syn | tcp_ack, fin_ack = tcp_fin | tcp_ack;
    static const std::vector<Transition> transitions{
        {client, tcp_syn, {"none", "syn_sent", "close"}, "syn_sent"},
        {client, tcp_syn, {"syn_recv", "established", "fin_wait", "close_wait", "last_ack"}, "ignored"},
        {server, tcp_syn, {"syn_sent"}, "syn_sent2"},
        {either, tcp_syn, {"syn_sent2"}, "syn_sent2"},
        {either, tcp_syn, {"time_wait"}, "syn_sent"},
        {client, syn_ack, {"syn_recv", "syn_sent2"}, "syn_recv"},
        {server, syn_ack, {"syn_sent", "syn_sent2"}, "syn_recv"},
        {server,
         syn_ack,
         {"syn_recv", "established", "fin_wait", "close_wait", "last_ack", "time_wait", "close"},
         "ignored"},
        {client, tcp_ack, {"none", "syn_recv"}, "established"},
        {server, tcp_ack, {"syn_sent", "syn_sent2"}, "ignored"},
        {server, tcp_ack, {"syn_recv"}, "syn_recv"},
        {either, tcp_ack, {"established"}, "established"},
        {either, tcp_ack, {"fin_wait", "close_wait"}, "close_wait"},
        {either, tcp_ack, {"last_ack", "time_wait"}, "time_wait"},
        {either, tcp_ack, {"close"}, "close"},
        {either, fin_ack, {"syn_recv", "established"}, "fin_wait"},
        {either, fin_ack, {"fin_wait", "close_wait", "last_ack"}, "last_ack"},
        {either, fin_ack, {"time_wait"}, "time_wait"},
        {either, fin_ack, {"close"}, "close"},
    };
    if ((flags & tcp_rst) != 0) return state == "none" ? "invalid" : "close";
    for (const Transition& each : transitions) {
        if (each.sender != (is_reply ? client : server) && each.flags == (flags & (tcp_syn | fin_ack)) &&
            std::ranges::count(each.from, state) != 0)
            return each.to;
    }
    return "invalid";
}

}  // namespace sluice::test

#include <fmt/ranges.h>

#include "sluice/runtime/live_routes.hpp"
#include "support/gateway_model.hpp"
#include "support/random_gateway.hpp"
#include "two_ports.hpp"

namespace sluice::test {
namespace {

/// How often each kind of case came up.
using Coverage = std::map<std::string, unsigned>;

/// Random conversations go through a random gateway, against GatewayModel.
///
/// The traffic comes in phases, and the router settles after each. Packets of different flows may pass each
/// other, so within a phase no packet's fate depends on a packet of another flow.
class GatewayTrial {
public:
    GatewayTrial(std::uint64_t seed, const std::string& cache, const RingRouterOptions& options,
                 Coverage& coverage)
        : random_(seed),
          pauses_(seed),
          gateway_(seed),
          settings_("lcores: {spread: always}\nconntrack: {max: 4096}\ncache: {" + cache + "}\n"),
          policy_(gateway_.policy()),
          has_live_routes_(options.has_live_routes),
          router_(current_config(), options),
          coverage_(coverage) {
        reload_model();
        if (has_live_routes_) learn_interfaces();
        for (std::uint16_t group = 0; group < 16; ++group) groups_.push_back(make_group(group));
    }

    void run() {
        for (unsigned phase = 0; phase < 24 && !testing::Test::HasFailure(); ++phase) {
            SCOPED_TRACE(fmt::format("phase {} of\n{}{}{}", phase, learnt_routes_, settings_, policy_));
            run_phase(phase % 8 == 3);
            if (phase % 3 == 1 && has_live_routes_) change_routes();
            if (phase % 8 != 7) continue;
            policy_ = gateway_.policy();
            router_.reload(current_config());
            reload_model();
        }
        coverage_["changed port"] += model_.check_changed_ports();
        expect_clean_stop(router_);
    }

private:
    using Gateway = RandomGateway;
    using Part = WirePacket::Part;

    struct Conversation {
        FiveTuple request;
        FiveTuple answer;   ///< As its last connection expected it, or else a guess.
        unsigned turn = 0;  ///< How many times either side has spoken since TCP's last SYN.
    };
    /// Conversations with one server from one source port, which therefore compete for a NAT port.
    struct Group {
        std::vector<Conversation> conversations;
        bool server_is_next = false;
    };
    struct Departure {
        Frame frame;  ///< Empty if none left.
        std::size_t port = 0;
    };

    unsigned below(std::size_t limit) { return random_() % limit; }
    bool one_in(unsigned n) { return below(n) == 0; }
    template <class T>
    T pick(std::initializer_list<T> list) {
        return list.begin()[below(list.size())];
    }

    [[nodiscard]] config::Config current_config(const std::string& more_routes = "") const {
        return config::parse_config(Gateway::network() + more_routes + settings_ + policy_);
    }
    void reload_model() { model_.reload(config_ = current_config(learnt_routes_)); }

    void learn(const packet::Prefix& prefix, std::optional<std::uint32_t> code) {
        router_.dataplane().live_routes().apply({.routes = {{prefix, code}}, .has_other_targets = true},
                                                targets_);
    }
    std::uint32_t code_of(const config::RouteTarget& target) {
        targets_.push_back({target});
        return route::Fib::first_target + targets_.size() - 1;
    }

    /// With live routes, the router's addresses and subnets come as Linux would report them.
    void learn_interfaces() {
        route::Fib::Addresses addresses;
        for (const config::Interface& each : config_.interfaces) {
            for (const packet::Prefix& own : each.addresses) {
                learn({own.address, static_cast<std::uint8_t>(own.address.bits())}, route::Fib::own);
                learn(own.network(), code_of({.link = static_cast<packet::InterfaceId>(addresses.size())}));
            }
            addresses.push_back(each.addresses);
        }
        router_.dataplane().live_routes().set_addresses(addresses, {});
    }

    /// Sends a network to a blackhole or to another gateway, or withdraws its route.
    void change_routes() {
        const bool is_withdrawn = one_in(3), is_blackhole = one_in(2);
        learnt_routes_.clear();
        for (const packet::Family family : {packet::Family::ipv4, packet::Family::ipv6}) {
            const packet::Prefix prefix = Gateway::prefix(family, Gateway::rerouted);
            const config::OnLink gateway{packet::InterfaceId{Gateway::wan},
                                         Gateway::host(family, Gateway::wan, 3)};
            if (is_withdrawn) {
                learn(prefix, std::nullopt);
                continue;
            }
            learn(prefix, code_of(is_blackhole ? config::RouteTarget{} : config::RouteTarget{{gateway}}));
            learnt_routes_ +=
                fmt::format("- {{prefix: '{}', {}}}\n", to_string(prefix),
                            is_blackhole ? "blackhole: true" : "via: '" + to_string(gateway.address) + "'");
        }
        reload_model();
    }

    Group make_group(std::uint16_t number) {
        using enum Gateway::Network;
        const packet::Family family = pick({packet::Family::ipv4, packet::Family::ipv6});
        const Gateway::Network network = pick(
            {internet, internet, rerouted, steered, pinned, dmz, wan, wan, virtual_servers, virtual_servers});
        FiveTuple tuple{.dst = Gateway::host(family, network, network == wan ? 1 : 4),
                        .sport = static_cast<std::uint16_t>(Gateway::first_sport + number),
                        .protocol = pick({packet::Protocol::tcp, packet::Protocol::tcp, packet::Protocol::udp,
                                          packet::Protocol::udp, icmp_of(family)})};
        if (carries_ports(tuple.protocol)) tuple.dport = Gateway::first_dport + below(4);
        Group group;
        for (unsigned client = 2, last = one_in(4) ? 2 : 3; client <= last; ++client) {
            tuple.src = Gateway::host(family, pick({lan, lan, hidden, branch, dmz, internet}), client);
            Conversation& added = group.conversations.emplace_back(Conversation{tuple, tuple.reversed()});
            if (one_in(3)) added.answer.dst = Gateway::host(family, wan, 1);
        }
        return group;
    }

    /// Mostly a handshake, data and a close, and then the same again.
    std::uint8_t tcp_flags_for(unsigned turn) {
        using namespace packet;
        constexpr std::uint8_t syn = tcp_syn, ack = tcp_ack, syn_ack = syn | ack, fin = tcp_fin | ack,
                               data = tcp_psh | ack, rst = tcp_rst;
        constexpr std::array<std::uint8_t, 8> script{syn, syn_ack, ack, data, fin, fin, ack, ack};
        return one_in(8) ? pick({syn, syn_ack, ack, data, fin, rst, rst}) : script[turn % script.size()];
    }

    void add_packets(WirePacket packet, unsigned turn, bool may_fragment) {
        const bool is_tcp = packet.tuple.protocol == packet::Protocol::tcp;
        for (unsigned count = one_in(12) ? 20 : 1 + below(3); count != 0; --count) {
            packet.number = first_number_ + sent_.size();
            packet.tcp_flags = tcp_flags_for(turn);
            packet.acks_unsent_data = packet.tcp_flags == packet::tcp_ack && one_in(8);
            packet.ttl = one_in(5) ? pick({1, 2, 9}) : 64;
            packet.dscp = one_in(8) ? 10 : 0;
            const bool fragments = may_fragment && !is_tcp && !packet.reporter && one_in(5);
            if (fragments && one_in(4)) packet.ttl = 1;
            packet.part = fragments ? Part::first_fragment : Part::whole;
            packet.payload = !fragments && one_in(6) ? pick({9, 301, 1600}) : 40;
            sent_.push_back(packet);
            if (!fragments) continue;
            WirePacket& later = sent_.emplace_back(packet);
            later.part = Part::later_fragment;
            later.ttl = 64;
            if (one_in(4)) later.in = packet::InterfaceId{pick({Gateway::lan, Gateway::wan, Gateway::dmz})};
            ++later.number;
        }
    }

    /// In one phase only the clients speak, or only the server, or only those who report errors.
    void add_packets(Group& group, bool may_fragment) {
        const bool are_errors = one_in(8), by_server = group.server_is_next != one_in(8), by_dmz = one_in(12);
        const std::size_t chosen = one_in(4) ? below(group.conversations.size()) : 0;
        for (Conversation& each : group.conversations) {
            // A segment may end its connection, and so free a port for the other conversation.
            if (each.request.protocol == packet::Protocol::tcp && &each != &group.conversations[chosen])
                continue;
            each.answer =
                model_.answer_to(each.request).value_or(one_in(4) ? each.request.reversed() : each.answer);
            WirePacket packet{by_server ? each.answer : each.request};
            packet.in =
                by_dmz ? packet::InterfaceId{Gateway::dmz} : Gateway::interface_towards(packet.tuple.src);
            if (are_errors)
                packet.reporter =
                    pick({packet.tuple.src, Gateway::host(packet.tuple.src.family, Gateway::internet, 9)});
            if (each.turn % 2 != by_server) ++each.turn;
            add_packets(packet, each.turn, may_fragment);
        }
        group.server_is_next = !by_server;
    }

    /// A reload to the same config in mid-phase must change nothing. A later fragment that it parts from its
    /// dropped first fragment is counted under no rule, so such a phase has no fragments.
    void run_phase(bool reloads) {
        first_number_ += sent_.size();
        sent_.clear();
        std::vector<std::pair<std::size_t, std::size_t>> unsent;
        for (Group& group : groups_) {
            const std::size_t first = sent_.size();
            add_packets(group, !reloads);
            unsent.emplace_back(first, sent_.size());
        }
        const counters::Totals before = router_.settle();
        const config::Config same = reloads ? current_config() : config::Config{};
        for (std::size_t count = 0; !unsent.empty(); ++count) {
            const auto group = unsent.begin() + below(unsent.size());
            const bool is_pair = sent_[group->first].part == Part::first_fragment,
                       later_leads = is_pair && one_in(3);
            send(sent_[group->first + later_leads]);
            if (is_pair) send(sent_[group->first + !later_leads]);
            group->first += 1 + is_pair;
            if (group->first == group->second) unsent.erase(group);
            if (reloads && count == sent_.size() / 2) router_.reload(same);
        }
        check_phase(before, router_.settle());
    }

    void send(const WirePacket& packet) {
        const std::size_t position = sent_at_.size();
        sent_at_[packet.number] = position;
        router_.send(packet.frame(), static_cast<std::size_t>(packet.in));
        // Pauses part the traffic into several bursts.
        if (pauses_() % 6 == 0) std::this_thread::sleep_for(std::chrono::microseconds{30});
    }

    std::vector<Departure> take_departures() {
        std::vector<Departure> departures(sent_.size());
        for (std::size_t port = 0; port < router_.output.size(); ++port) {
            std::map<std::string, std::size_t> latest;
            for (const Frame& frame : std::exchange(router_.output[port], {})) {
                const std::size_t i = number_of(frame) - first_number_,
                                  position = sent_at_.at(number_of(frame));
                EXPECT_TRUE(std::exchange(departures.at(i), {frame, port}).frame.empty())
                    << "a packet left twice";
                if (sent_[i].part != Part::later_fragment) {
                    const std::string flow = describe(sent_[i].key());
                    EXPECT_LE(std::exchange(latest[flow], position), position) << flow << " was reordered";
                }
                const packet::IpAddress src = parse_frame(frame).summary.key.src();
                EXPECT_FALSE(port == Gateway::wan &&
                             Gateway::prefix(src.family, Gateway::hidden).contains(src))
                    << "a private source left untranslated";
            }
        }
        return departures;
    }

    [[nodiscard]] Frame expected_frame(const GatewayModel::Outcome& outcome) const {
        if (outcome.fate != packet::Fate::forward) return {};
        const route::NextHop& hop = outcome.hops.front();
        const config::OnLink next{hop.interface, hop.gateway.value_or(outcome.leaving.tuple.dst)};
        const auto neighbor = std::ranges::find(config_.neighbors, next, &config::Neighbor::at);
        return outcome.leaving.frame(config_.neighbors.at(neighbor - config_.neighbors.begin()).mac,
                                     {{2, 0, 0, 0, 0, 1}});
    }

    /// Forwarded packets are checked one by one. The others show in the phase's counts of each fate and rule.
    void check_phase(const counters::Totals& before, const counters::Totals& after) {
        const std::vector<Departure> departures = take_departures();
        std::map<packet::Fate, std::uint64_t> fates;
        std::vector<std::uint64_t> rules(after.rules.size() + 1);
        for (std::size_t i = 0; i < sent_.size(); ++i) {
            const WirePacket& sent = sent_[i];
            const Departure& departure = departures[i];
            const GatewayModel::Outcome outcome = model_.process(sent, departure.frame);
            const Frame expected = expected_frame(outcome);
            ASSERT_TRUE(departure.frame == expected) << fmt::format(
                "packet {}: {}, TCP flags {}, state {}, rule {}, fate {}\nsent     {:02x}\nexpected "
                "{:02x}\nleft     {:02x}",
                sent.number, describe(sent.key()), sent.tcp_flags, fmt::underlying(outcome.state),
                fmt::underlying(outcome.rule), name(outcome.fate), fmt::join(sent.frame(), ""),
                fmt::join(expected, ""), fmt::join(departure.frame, ""));
            ++fates[outcome.fate];
            ++rules[static_cast<std::size_t>(outcome.rule)];
            for (const classify::RuleId rule : outcome.continued) ++rules[static_cast<std::size_t>(rule)];
            note_coverage(sent, outcome);
            if (expected.empty()) continue;
            ASSERT_EQ(departure.port, static_cast<std::size_t>(outcome.hops.front().interface));
        }
        const auto added = [&](packet::Fate fate) { return after.all[fate] - before.all[fate]; };
        fates[packet::Fate::local] -= added(packet::Fate::host_queue_full);
        for (const auto& [fate, count] : fates) EXPECT_EQ(added(fate), count) << name(fate);
        for (std::size_t i = 0; i < after.rules.size(); ++i)
            EXPECT_EQ(after.rules[i].packets - before.rules[i].packets, rules[i + 1])
                << (*config_.rules)[i].name;
    }

    void note_coverage(const WirePacket& sent, const GatewayModel::Outcome& outcome) {
        using State = config::ConnectionState;
        const FiveTuple &from = sent.tuple, &to = outcome.leaving.tuple;
        const bool leaves = outcome.fate == packet::Fate::forward,
                   is_new = outcome.state == State::unanswered;
        const bool is_denied =
            outcome.fate == packet::Fate::rule || outcome.fate == packet::Fate::default_action;
        coverage_["denied again"] += is_denied && !denied_.insert(from).second;
        coverage_["denied, and then opened from the other side"] +=
            leaves && outcome.state == State::established && denied_.erase(from) != 0;
        coverage_["denied after dnat"] += is_denied && is_new && from.dst != to.dst;
        coverage_["first packet with TTL 1"] += is_new && outcome.fate == packet::Fate::ttl_expired;
        coverage_["first packet too big"] += is_new && outcome.fate == packet::Fate::too_big;
        coverage_["orphan fragment"] += outcome.fate == packet::Fate::orphan_fragment;
        coverage_["reopened"] += outcome.reopens;
        coverage_["blackhole"] += outcome.fate == packet::Fate::blackhole;
        coverage_["hairpin"] += leaves && is_new && to.src == from.dst && to.dst != from.dst;
        coverage_["kept its gateway"] += leaves && outcome.is_pinned;
        coverage_["error kept its gateway"] += leaves && outcome.is_pinned && sent.reporter;
        coverage_["reply by the second uplink"] += leaves && outcome.returns_by_uplink;
        coverage_["port from a range"] += leaves && is_new && to.sport / 100 == 300;
        coverage_["dnat to a range of ports"] += leaves && is_new && to.dport / 10 == 900;
        coverage_["dnat to a pool"] += leaves && is_new &&
                                       to.dst > Gateway::host(to.dst.family, Gateway::branch, 4) &&
                                       Gateway::prefix(to.dst.family, Gateway::branch).contains(to.dst);
        coverage_["translated error"] += leaves && sent.reporter && from != to;
        coverage_["translated later fragment"] += leaves && sent.part == Part::later_fragment && from != to;
        coverage_["translated FIN"] += leaves && from != to && sent.key().protocol == packet::Protocol::tcp &&
                                       (sent.tcp_flags & packet::tcp_fin) != 0;
    }

    std::mt19937_64 random_, pauses_;
    Gateway gateway_;
    std::string settings_, policy_, learnt_routes_;
    bool has_live_routes_;
    RingRouter router_;
    Coverage& coverage_;
    config::Config config_;  ///< The model's, in which the learnt routes are static.
    GatewayModel model_;
    std::vector<route::BackedTarget> targets_;  ///< Of the learnt routes.
    std::vector<Group> groups_;
    std::vector<WirePacket> sent_;  ///< In this phase.
    std::map<std::uint32_t, std::size_t>
        sent_at_;  ///< Each packet's place in the order of sending, by its number.
    std::uint32_t first_number_ = 0;
    std::set<FiveTuple> denied_;
};

TEST(StatefulProperty, EachPacketFaresAsInAPlainModel) {
    constexpr datapath::BypassSchedule often{.warm_up = 1, .trial = 1, .stay = 2, .saturating_burst = 1};
    // The slow path lags, so that a flow's next packets come while an earlier one is in the miss queue.
    const auto lag = [] { std::this_thread::sleep_for(std::chrono::milliseconds{1}); };
    const std::vector<RingRouterOptions> modes{
        {.slow_path = 0, .input = port::Input::live},
        {.slow_path = 0, .input = port::Input::endless_capture},
        {.slow_path = 1, .input = port::Input::live, .slow_path_gate = lag},
        {.slow_path = 1, .input = port::Input::endless_capture},
    };
    Coverage coverage;
    // --gtest_shuffle --gtest_repeat=N tries other seeds.
    std::uint64_t seed = GTEST_FLAG_GET(shuffle) ? 1000 * testing::UnitTest::GetInstance()->random_seed() : 0;
    const auto run = [&](const std::string& cache, RingRouterOptions options) {
        if (testing::Test::HasFailure()) return;
        SCOPED_TRACE(fmt::format("seed {}, {} workers, {} slow-path lcores, {} input{}", ++seed,
                                 options.workers, options.slow_path,
                                 options.input == port::Input::live ? "live" : "capture",
                                 options.bypass ? ", bypass" : ""));
        options.has_live_routes = seed % 3 == 0;
        options.mbufs = 4096;
        GatewayTrial{seed, cache, options, coverage}.run();
    };
    for (const std::string cache :
         {"entries: 1", "entries: 4", "entries: 64", "entries: 2048", "policy: none"}) {
        const bool has_policy = cache.starts_with("policy");
        for (const std::size_t workers : {1, 2, 3, 4}) {
            for (RingRouterOptions mode : modes) {
                mode.workers = workers;
                run(cache + (has_policy || seed % 5 < 2 ? "" : ", policy: lru"), mode);
            }
        }
        // Only a worker that has its ports to itself bypasses the cache.
        if (!has_policy) run(cache + ", policy: adaptive", {.bypass = often});
    }
    if (HasFailure()) return;
    for (const auto& [kind, count] : coverage) EXPECT_GE(count, 20) << kind << " was hardly tested";
}

}  // namespace
}  // namespace sluice::test

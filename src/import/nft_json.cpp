// The tables, sets and chains of `nft -j list ruleset`.

#include <set>
#include <utility>

#include <fmt/format.h>

#include "field_text.hpp"
#include "nft_rule.hpp"
#include "nft_text.hpp"
#include "sluice/config/limits.hpp"
#include "sluice/text/encoding.hpp"

namespace sluice::import {
namespace {

Json parse_json(const Dump& dump) {
    const auto limit_depth = [&](int depth, Json::parse_event_t /*event*/, Json& /*value*/) {
        if (static_cast<std::size_t>(depth) <= limits::json_depth) return true;
        throw InputError({dump.file}, fmt::format("nested deeper than the limit of {}", limits::json_depth));
    };
    try {
        return Json::parse(dump.text, limit_depth, true, true);
    } catch (const Json::parse_error& error) {
        throw InputError(text::locate(dump.text, std::min(error.byte, dump.text.size()), dump.file),
                         "the JSON is damaged or cut short here: save it again with `nft -j list ruleset`");
    }
}

class RulesetReader {
public:
    RulesetReader(const std::string& file, Firewall& firewall) : file_(file), firewall_(firewall) {}

    void read(const Json& objects) {
        const std::ptrdiff_t earlier_bases = std::ssize(firewall_.bases);
        for (const Json& object : objects) {
            if (object.contains("table")) add_table(object["table"]);
            for (const char* kind : {"set", "map"})
                if (object.contains(kind)) matches_[prefix_of(object[kind])].add_set(object[kind]);
            if (object.contains("limit")) matches_[prefix_of(object["limit"])].add_limit(object["limit"]);
            if (object.contains("chain")) add_chain(object["chain"]);
        }
        // nft lists the oldest chain first. Of those with equal priority, Linux runs the newest first.
        std::reverse(firewall_.bases.begin() + earlier_bases, firewall_.bases.end());
        for (const Json& object : objects)
            if (object.contains("rule")) note_updates(object["rule"]);
        for (const Json& object : objects)
            if (object.contains("rule")) add_rule(object["rule"]);
        if (firewall_.chains.empty()) notice("the rule set is empty");
    }

private:
    static std::string prefix_of(const Json& object, const char* table = "table") {
        return fmt::format("{} {} ", text_of(object.at("family")), text_of(object.at(table)));
    }

    static std::optional<packet::Family> family_of(const Json& object) {
        if (object.at("family") == "ip") return packet::Family::ipv4;
        return object["family"] == "ip6" ? std::optional{packet::Family::ipv6} : std::nullopt;
    }

    void notice(const std::string& remark) {
        firewall_.notices.push_back(remark_at({file_}, printable(remark)));
    }

    void add_table(const Json& table) {
        const std::string prefix = prefix_of(table, "name"),
                          flags = text_of(table.value("flags", Json::array()));
        // Some versions of nft print rubbish in place of "dormant".
        const bool is_dormant = flags.find("dormant") != std::string::npos ||
                                (flags != "[]" && flags.find("owner") == std::string::npos &&
                                 flags.find("persist") == std::string::npos);
        if (!is_dormant && table["family"] != "bridge" && table["family"] != "arp") return;
        left_out_.insert(prefix);
        notice("table " + prefix + (is_dormant ? "is dormant" : "is not for routed packets") +
               ", and is left out");
    }

    void add_chain(const Json& chain) {
        const std::string prefix = prefix_of(chain), name = text_of(chain.at("name")), key = prefix + name;
        if (!firewall_.chains.emplace(key, Chain{name, text_of(chain["table"]), family_of(chain)}).second)
            throw InputError({file_}, "chain " + quote(key) + " is here twice: import one of them");
        if (!chain.contains("hook") || left_out_.contains(prefix)) return;
        const std::string hook = text_of(chain["hook"]);
        BaseChain base{.key = key,
                       .hook = Hook::prerouting,
                       .priority = chain.value("prio", 0),
                       .is_nat = chain.value("type", "") == "nat",
                       .family = family_of(chain),
                       .drops = chain.value("policy", "") == "drop",
                       .is_on_devices = hook == "ingress" || hook == "egress",
                       .table = prefix};
        if (hook == "input" || hook == "output") {
            firewall_.host_chains.insert(key);
            firewall_.filters_host |= base.drops;
            return;
        }
        if (hook == "forward") base.hook = Hook::forward;
        if (hook == "postrouting" || hook == "egress") base.hook = Hook::postrouting;
        if (base.is_on_devices) return add_device_chain(chain, std::move(base));
        firewall_.bases.push_back(std::move(base));
    }

    /// For a chain that is attached to some devices, adds a base chain that sends it their packets.
    void add_device_chain(const Json& chain, BaseChain base) {
        const bool is_ingress = base.hook == Hook::prerouting;
        const std::string name = text_of(chain["name"]);
        Rule jump{
            .origin = std::make_shared<Origin>(Origin{
                {file_ + ": " + base.key}, fmt::format("hook {} of chain {}", text_of(chain["hook"]), name)}),
            .target = Target::jump,
            .argument = base.key};
        try {
            if (!chain.contains("dev"))
                throw Unsupported("a chain whose devices this version of nft does not list");
            std::vector<Span> devices;
            for (const Json& device : chain["dev"]) devices.push_back(interface_span(text_of(device), false));
            jump.cases = where(is_ingress ? Field::in : Field::out, values_of(std::move(devices)));
        } catch (const Unsupported& error) {
            jump.unsupported = error.what();
        }
        std::vector<Rule> rules{jump};
        if (std::exchange(base.drops, false))
            rules.push_back({.origin = jump.origin,
                             .cases = jump.cases,
                             .target = Target::drop,
                             .unsupported = jump.unsupported});
        base.key.insert(0, "devices ");
        constexpr int beyond_all = 1 << 20;
        base.priority =
            std::clamp(base.priority, -beyond_all, beyond_all) + (is_ingress ? -4 : 4) * beyond_all;
        firewall_.chains[base.key] = {name + "-devices", text_of(chain["table"]), base.family,
                                      std::move(rules)};
        firewall_.bases.push_back(std::move(base));
    }

    void note_updates(const Json& rule) {
        for (const Json& statement : rule.at("expr"))
            if (statement.contains("set")) matches_[prefix_of(rule)].note_update(statement["set"]);
    }

    void add_rule(const Json& json) {
        const std::string prefix = prefix_of(json), key = prefix + text_of(json.at("chain"));
        const auto chain = firewall_.chains.find(key);
        if (chain == firewall_.chains.end())
            throw InputError({file_}, "a rule is in chain " + quote(key) +
                                          ", which the file lacks: list the whole rule set");
        if (left_out_.contains(prefix)) return;
        firewall_.filters_host |= firewall_.host_chains.contains(key);
        std::vector<Rule>& rules = chain->second.rules;
        const std::string label = json.contains("handle") ? "handle " + text_of(json["handle"])
                                                          : fmt::format("rule {}", rules.size() + 1);
        const auto origin = std::make_shared<Origin>(
            Origin{{fmt::format("{}: {}, {}", file_, key, label)}, nft_text(json.at("expr"))});
        for (Rule& rule : read_nft_rule(json["expr"], prefix, matches_[prefix])) {
            firewall_.note_tracking(rule, family_of(json));
            if (rule.target == Target::offload) {
                firewall_.notices.push_back(remark_at(origin->where, caveats::flowtable));
                rule = {.cases = {}};
            }
            rule.origin = origin;
            if (json.contains("comment")) rule.comment = text_of(json["comment"]);
            if (rule.enters_chain() && !firewall_.chains.contains(rule.argument))
                throw InputError(origin->where,
                                 "this jumps to a chain that the file lacks: list the whole rule set");
            cases_ += rule.cases.size() + 1;
            if (cases_ > 2 * config::limits::rules)
                throw InputError(origin->where,
                                 fmt::format("more than the limit of {} rules", config::limits::rules));
            rules.push_back(std::move(rule));
        }
    }

    const std::string& file_;
    Firewall& firewall_;
    std::map<std::string, NftMatches> matches_;  ///< By table.
    std::set<std::string> left_out_;
    std::size_t cases_ = 0;
};

}  // namespace

void read_nft_json(const Dump& dump, Firewall& firewall) try {
    RulesetReader{dump.file, firewall}.read(parse_json(dump).at("nftables"));
} catch (const Json::exception&) {
    throw InputError({dump.file},
                     "this JSON is not what `nft -j list ruleset` prints: save it again with that");
}

}  // namespace sluice::import

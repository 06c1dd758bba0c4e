#pragma once

#include <algorithm>

#include "sluice/classify/explanation.hpp"

namespace sluice::stats {

/// What `sluice explain` prints: an explanation, with its numbers looked up.
class Answer {
public:
    /// The config and the tables must outlive it.
    Answer(const config::Config& config, const classify::Tables& tables, const classify::Question& question,
           const classify::LearntRoutes& learnt = {});

    [[nodiscard]] std::string to_text() const;
    [[nodiscard]] std::string to_json() const;
    /// The interface that the packet comes in on.
    [[nodiscard]] packet::InterfaceId in() const { return facts_.routed.in; }

private:
    [[nodiscard]] std::string verdict_lines() const;
    [[nodiscard]] std::string origin_of_hop() const;
    [[nodiscard]] std::string_view action() const { return is_drop(fate_) ? "drop" : name(fate_); }
    [[nodiscard]] bool marks() const { return hop_ && facts_.verdict.dscp != classify::Verdict::keep_dscp; }
    /// The rule that sets the DSCP. Call it only if marks() is true.
    [[nodiscard]] const config::Rule& marker() const {
        if (rule_ && rule_->dscp) return *rule_;
        return **std::find_if(facts_.way.rbegin(), facts_.way.rend(),
                              [](const config::Rule* step) { return step->dscp; });
    }
    [[nodiscard]] const std::string& name_of(packet::InterfaceId id) const {
        return config_.interfaces[static_cast<std::size_t>(id)].name;
    }

    const config::Config& config_;
    classify::Explanation facts_;
    packet::Fate fate_;
    bool over_limits_;
    classify::Question::Entry entry_;
    const config::Rule* rule_ = nullptr;
    std::optional<config::OnLink> hop_;
    std::optional<std::string> dnat_, snat_;
    std::size_t paths_ = 0;
};

}  // namespace sluice::stats

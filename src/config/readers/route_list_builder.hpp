#pragma once

#include <map>
#include <string>
#include <utility>

#include "sluice/config/config.hpp"

namespace sluice::config {

/// Gathers routes into a list in which each distinct target stands once.
class RouteListBuilder {
public:
    explicit RouteListBuilder(std::string file) : list_{.file = std::move(file)} {}

    void reserve(std::size_t routes) { list_.routes.reserve(routes); }

    void add(const packet::Prefix& prefix, const RouteTarget& target, std::uint32_t metric,
             std::uint32_t line) {
        if (list_.targets.empty() || list_.targets[last_] != target) {
            const auto [entry, fresh] = positions_.try_emplace(target, list_.targets.size());
            if (fresh) list_.targets.push_back(target);
            last_ = entry->second;
        }
        list_.routes.push_back({prefix, last_, line, metric});
    }

    [[nodiscard]] const RouteList& list() const { return list_; }
    RouteList take() && { return std::move(list_); }

private:
    RouteList list_;
    std::map<RouteTarget, std::uint32_t> positions_;
    std::uint32_t last_ = 0;
};

}  // namespace sluice::config

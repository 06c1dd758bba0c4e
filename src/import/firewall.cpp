#include "firewall.hpp"

namespace sluice::import {

std::set<std::string> Firewall::chains_entered_from(const std::set<std::string>& roots) const {
    std::set<std::string> found = roots;
    for (std::vector<std::string> unread{roots.begin(), roots.end()}; !unread.empty();) {
        const Chain& chain = chains.at(unread.back());
        unread.pop_back();
        for (const Rule& rule : chain.rules)
            if (rule.enters_chain() && found.insert(rule.argument).second) unread.push_back(rule.argument);
    }
    return found;
}

}  // namespace sluice::import

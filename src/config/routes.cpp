#include <algorithm>
#include <limits>
#include <map>

#include <fmt/format.h>

#include "readers/route_list_builder.hpp"
#include "sections.hpp"
#include "sluice/config/limits.hpp"
#include "sluice/config/values.hpp"
#include "sluice/text/names.hpp"

namespace sluice::config {
namespace {

/// `dev` and `interface` are two names for one key.
const YamlNode* either_dev(const YamlNode* dev, const YamlNode* interface) {
    if (dev && interface) interface->fail("'interface' and 'dev' mean the same: keep one");
    return dev ? dev : interface;
}

std::optional<packet::InterfaceId> read_optional_dev(const YamlNode* dev, const InterfaceTable& links) {
    if (!dev) return std::nullopt;
    return read_interface_name(*dev, links);
}

/// With `onlink` and a `dev`, the address is on that interface whichever subnet holds it.
OnLink read_on_link(const YamlNode& node, std::optional<packet::InterfaceId> dev, bool onlink,
                    const InterfaceTable& links) {
    return node.as([&](std::string_view text) {
        const packet::IpAddress address = parse_address(text);
        return onlink && dev ? links.on_link(address, *dev) : links.reach(address, dev);
    });
}

std::vector<OnLink> read_via(const YamlNode& via, std::optional<packet::InterfaceId> dev, bool onlink,
                             const InterfaceTable& links) {
    std::vector<OnLink> gateways;
    for (const YamlNode* item : via.some_items()) {
        if (gateways.size() == limits::paths)
            item->fail(fmt::format("more than the limit of {} paths", limits::paths));
        gateways.push_back(read_on_link(*item, dev, onlink, links));
    }
    return gateways;
}

std::uint32_t parse_metric(std::string_view text) {
    return parse_number(text, "a metric", 0, std::numeric_limits<std::uint32_t>::max());
}

/// An item of `routes`, before its gateways are looked up.
struct RouteEntry {
    const YamlNode* node = nullptr;
    const YamlNode* prefix = nullptr;
    const YamlNode* file = nullptr;
    const YamlNode* via = nullptr;
    std::optional<packet::InterfaceId> dev;
    bool onlink = false;
    bool blackhole = false;
    std::uint32_t metric = 0;
    std::shared_ptr<const RouteFile> contents;  ///< Of `file`, once it is read.

    [[nodiscard]] std::optional<RouteTarget> target(const InterfaceTable& links) const {
        if (via) return RouteTarget{.via = read_via(*via, dev, onlink, links)};
        if (dev || blackhole) return RouteTarget{.link = dev};
        return std::nullopt;
    }
};

RouteEntry read_route_entry(const YamlNode& node, const InterfaceTable& links) {
    RouteEntry entry{.node = &node};
    const YamlNode* dev = nullptr;
    const YamlNode* interface = nullptr;
    read_keys(node, "route",
              {
                  {"prefix", entry.prefix},
                  {"file", entry.file},
                  {"via", entry.via},
                  {"dev", dev},
                  {"interface", interface},
                  {"onlink", [&](const YamlNode& value) { entry.onlink = value.as(parse_bool); }},
                  {"blackhole", [&](const YamlNode& value) { entry.blackhole = value.as(parse_bool); }},
                  {"metric", [&](const YamlNode& value) { entry.metric = value.as(parse_metric); }},
              });
    dev = either_dev(dev, interface);
    if (entry.prefix && entry.file) entry.file->fail("a route has either a 'prefix' or a 'file', not both");
    if (!entry.prefix && !entry.file) node.fail("a route needs a 'prefix' or a 'file'");
    if (entry.blackhole && (entry.via || dev))
        (entry.via ? entry.via : dev)->fail("a blackhole leads nowhere: remove this, or 'blackhole'");
    if (entry.prefix && !entry.via && !dev && !entry.blackhole)
        node.fail("a route needs a 'via', a 'dev' or 'blackhole: true'");
    if (entry.onlink && !(entry.via && dev)) node.fail("'onlink' needs a 'via' and a 'dev'");
    entry.dev = read_optional_dev(dev, links);
    return entry;
}

packet::Prefix read_route_prefix(const YamlNode& value, const RouteTarget& target) {
    if (!text::equal_ignoring_case(value.text(), "default")) return value.as(parse_network);
    if (target.via.empty())
        value.fail("without a gateway, 'default' could be either family: write 0.0.0.0/0 or ::/0");
    return {.address = {.family = target.via[0].address.family}};
}

/// Reads the section in three passes, since a gateway may lie in a link route that is listed after it.
class RouteSection {
public:
    explicit RouteSection(Draft& draft) : draft_(draft) {}

    void read(const YamlNode& section) {
        std::vector<RouteEntry> entries;
        for (const YamlNode* node : section.items())
            entries.push_back(read_route_entry(*node, *draft_.links));
        add_link_routes(link_routes_of(entries));
        for (RouteEntry& entry : entries) {
            if (entry.file) read_file(entry);
        }
        for (const RouteEntry& entry : entries) entry.file ? add_file(entry) : add_prefixes(entry);
        end_run();
    }

private:
    static std::vector<LinkRoute> link_routes_of(const std::vector<RouteEntry>& entries) {
        std::vector<LinkRoute> routes;
        for (const RouteEntry& entry : entries) {
            if (!entry.prefix || entry.via || !entry.dev) continue;
            for (const YamlNode* prefix : entry.prefix->some_items())
                routes.push_back({read_route_prefix(*prefix, {}), *entry.dev});
        }
        return routes;
    }

    void add_link_routes(const std::vector<LinkRoute>& routes) {
        if (routes.empty()) return;
        draft_.links = std::make_shared<const InterfaceTable>(draft_.links->with_link_routes(routes));
    }

    void read_file(RouteEntry& entry) {
        const RouteDefaults defaults{entry.target(*draft_.links), entry.dev, entry.metric};
        entry.contents = draft_.files.routes(*entry.file, draft_.links, defaults);
        count(entry, entry.contents->list.routes.size());
        add_link_routes(entry.contents->link_routes);
    }

    void count(const RouteEntry& entry, std::size_t routes) {
        count_ += routes;
        if (count_ > limits::routes)
            entry.node->fail(fmt::format("more than the limit of {} routes", limits::routes));
    }

    void add_file(const RouteEntry& entry) {
        end_run();
        const RouteFile& file = *entry.contents;
        draft_.config.routes.emplace_back(entry.contents, &file.list);
        draft_.config.notices.insert(draft_.config.notices.end(), file.notices.begin(), file.notices.end());
        if (file.list.routes.empty())
            draft_.notice(*entry.file, quote(entry.file->text()) + " gives no routes");
    }

    /// Routes in the config itself are gathered into one list for each run of them between files.
    void end_run() {
        if (run_) draft_.config.routes.push_back(std::make_shared<const RouteList>(std::move(*run_).take()));
        run_.reset();
    }

    void add_prefixes(const RouteEntry& entry) {
        const RouteTarget target = *entry.target(*draft_.links);
        const std::vector<const YamlNode*> prefixes = entry.prefix->some_items();
        for (const YamlNode* prefix : prefixes) add_prefix(*prefix, target, entry.metric);
        count(entry, prefixes.size());
    }

    void add_prefix(const YamlNode& value, const RouteTarget& target, std::uint32_t metric) {
        const packet::Prefix prefix = read_route_prefix(value, target);
        const auto [first, fresh] = lines_.emplace(std::pair{prefix, metric}, value.line);
        if (draft_.links->is_subnet(prefix)) {
            draft_.notice(value,
                          to_string(prefix) + " is an interface's own subnet, so this route is not used");
        } else if (!fresh) {
            draft_.notice(value,
                          fmt::format("{} already has a route on line {}, so this one is not used; for "
                                      "equal-cost paths, list the gateways under one 'via', and for a backup "
                                      "give a higher 'metric'",
                                      to_string(prefix), first->second));
        }
        if (!run_) run_.emplace(*value.file);
        run_->add(prefix, target, metric, value.line);
    }

    Draft& draft_;
    std::optional<RouteListBuilder> run_;
    std::map<std::pair<packet::Prefix, std::uint32_t>, std::uint32_t> lines_;  ///< By prefix and metric.
    std::size_t count_ = 0;
};

bool has_default_route(const Config& config, packet::InterfaceId link) {
    return std::ranges::any_of(config.routes, [&](const auto& list) {
        return std::ranges::any_of(list->routes, [&](const Route& route) {
            const RouteTarget& target = list->targets[route.target];
            return route.prefix.length == 0 &&
                   (target.link == link || std::ranges::count(target.via, link, &OnLink::interface) != 0);
        });
    });
}

}  // namespace

void read_rule_via(const YamlNode& via, const YamlNode* dev, const YamlNode* fallback, Rule& rule,
                   Draft& draft) {
    const std::optional<packet::InterfaceId> link = read_optional_dev(dev, *draft.links);
    if (fallback) rule.falls_back = fallback->as(parse_bool);
    if (via.kind != YamlNode::Kind::scalar || !text::equal_ignoring_case(via.text(), "default")) {
        rule.via = read_via(via, link, /*onlink=*/false, *draft.links);
        return;
    }
    if (!link) via.fail("'default' is the default gateway of one interface: name that interface with 'dev'");
    rule.via_default = link;
    if (!draft.config.kernel && !has_default_route(draft.config, *link))
        draft.notice(via, quote(dev->text()) +
                              " has no default route, so this 'via' leads nowhere: add one under 'routes'");
}

void read_routes(const YamlNode& section, Draft& draft) {
    RouteSection(draft).read(section);
}

void read_neighbors(const YamlNode& section, Draft& draft) {
    std::map<OnLink, std::uint32_t> lines;
    for (const YamlNode* entry : section.items()) {
        if (lines.size() == limits::neighbors)
            entry->fail(fmt::format("more than the limit of {} neighbors", limits::neighbors));
        const YamlNode* address = nullptr;
        const YamlNode* mac = nullptr;
        const YamlNode* dev = nullptr;
        const YamlNode* interface = nullptr;
        read_keys(*entry, "neighbor",
                  {{"address", address}, {"mac", mac}, {"dev", dev}, {"interface", interface}});
        if (!address || !mac) entry->fail("a neighbor needs an 'address' and a 'mac'");
        const auto link = read_optional_dev(either_dev(dev, interface), *draft.links);
        const OnLink at = read_on_link(*address, link, /*onlink=*/true, *draft.links);
        if (const auto [first, fresh] = lines.emplace(at, address->line); !fresh) {
            address->fail(fmt::format("the neighbor {} is listed twice (first on line {})",
                                      to_string(at.address), first->second));
        }
        draft.config.neighbors.push_back({at, mac->as(parse_mac)});
    }
}

}  // namespace sluice::config

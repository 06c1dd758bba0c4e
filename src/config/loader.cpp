#include "sluice/config/loader.hpp"

#include <set>

#include <fmt/format.h>

#include "document.hpp"
#include "sections.hpp"
#include "sluice/config/limits.hpp"
#include "sluice/config/values.hpp"
#include "sluice/text/encoding.hpp"

namespace sluice::config {
namespace {

void read_default_action(const YamlNode& value, Draft& draft) {
    draft.config.default_action = value.as(parse_action);
    if (!decides(draft.config.default_action))
        value.fail("the default action must decide: give forward, drop or reject");
}

/// Reads every section into `draft`, but for the rules, which it returns as they are written.
std::vector<RuleEntry> read_sections(const YamlNode& root, Draft& draft) {
    const YamlNode *rules = nullptr, *chains = nullptr;
    const auto need_interfaces = [&] {
        if (!draft.links)
            root.fail("the config needs 'interfaces', as in 'interfaces: [{name: lan, device: linux:eth0}]'");
    };
    const auto section = [&](void (*read)(const YamlNode&, Draft&)) {
        return [&, read](const YamlNode& value) {
            need_interfaces();
            read(value, draft);
        };
    };
    read_keys(root, "config",
              {
                  {"interfaces", [&](const YamlNode& value) { read_interfaces(value, draft); }},
                  {"default_action", [&](const YamlNode& value) { read_default_action(value, draft); }},
                  {"cache", section(read_cache)},
                  {"lcores", section(read_lcores)},
                  {"inspect", section(read_inspect)},
                  {"stats", section(read_stats)},
                  {"sflow", section(read_sflow)},
                  {"control", section(read_control)},
                  {"routes", section(read_routes)},
                  {"neighbors", section(read_neighbors)},
                  {"sets", section(read_sets)},
                  {"nat", section(read_nat)},
                  {"conntrack", section(read_conntrack)},
                  {"kernel", section(read_kernel)},
                  {"chains", chains},
                  {"rules", rules},
              },
              ExtensionKeys::ignored);
    need_interfaces();
    check_linux_names(draft.config);
    return read_rules_and_chains(rules, chains, draft);
}

void check_next_hops(const Config& config, const std::vector<RuleEntry>& rules) {
    std::set<OnLink> gateways;
    std::set<std::vector<OnLink>> groups;
    const auto count = [&](const std::vector<OnLink>& via, const Location& where) {
        if (via.empty() || !groups.insert(via).second) return;
        gateways.insert(via.begin(), via.end());
        if (std::max(gateways.size(), groups.size()) <= limits::next_hops) return;
        throw InputError(where,
                         fmt::format("more than the limit of {} distinct next hops", limits::next_hops));
    };
    for (const auto& list : config.routes) {
        const Location where{list->file};
        for (const RouteTarget& target : list->targets) count(target.via, where);
    }
    for (const RuleEntry& entry : rules) count(entry.rule.via, entry.rule.where);
}

void settle_tracking(const std::vector<RuleEntry>& rules, Draft& draft) {
    Config& config = draft.config;
    config.conntrack.enabled = !config.snat.rules.empty() || !config.dnat.rules.empty() ||
                               std::ranges::any_of(rules, [](const RuleEntry& entry) {
                                   return entry.rule.uses(Source::connection) || entry.rule.connection_limit;
                               });
    if (config.conntrack.enabled && !config.cache.verify)
        draft.cache_verify->fail(
            "with 'state' or 'nat', a false hit would give a packet another's connection: remove 'verify: "
            "false'");
    for (const RuleEntry& entry : rules) {
        if (config.conntrack.enabled && entry.rule.match.fragment == true)
            config.notices.push_back(
                remark_at(entry.rule.where,
                          "with 'state' or 'nat', a later fragment gets the verdict of its "
                          "first, so this rule never matches"));
    }
}

void check_outputs(const Draft& draft) {
    for (const Output& output : draft.outputs) {
        for (const auto* inputs : {&draft.files.paths(), &draft.captures}) {
            for (const auto& input : *inputs) {
                std::error_code missing;
                if (!draft.files.on_disk() || !std::filesystem::equivalent(output.path, input, missing))
                    continue;
                output.named_by->fail(quote(output.path.string()) +
                                      " is also an input, which writing would destroy: choose another path");
            }
        }
    }
}

}  // namespace

/// Loads one config again and again, and shares with the last good load all that has not changed.
class Reloadable {
public:
    explicit Reloadable(std::filesystem::path path, const FileContents* contents = nullptr)
        : path_(std::move(path)), files_(path_, contents) {}

    [[nodiscard]] const std::vector<std::filesystem::path>& files() const { return files_.paths(); }

    /// Takes the config from `text` if that is given, and else from its file.
    Config load(std::optional<std::string_view> text, std::span<const Interface> in_force = {}) {
        files_.begin_load();
        try {
            std::string bytes =
                text ? std::string(*text) : text::read_input(path_, limits::config_bytes).bytes;
            const Document document(text::decode_text(std::move(bytes), path_.string(), limits::config_bytes),
                                    path_.string());
            return build(document.root(), in_force);
        } catch (const std::bad_alloc&) {
            throw InputError({path_.string()},
                             "there is not enough memory to load this config and its files");
        }
    }

private:
    Config build(const YamlNode& root, std::span<const Interface> in_force) {
        Draft draft{.config = {.path = path_}, .files = files_, .in_force = in_force};
        std::vector<RuleEntry> entries = read_sections(root, draft);
        check_next_hops(draft.config, entries);
        settle_tracking(entries, draft);
        check_outputs(draft);

        Config& config = draft.config;
        config.files = files_.paths();
        const bool same_rules = entries == last_entries_;
        config.rules =
            same_rules ? last_.rules : std::make_shared<const std::vector<Rule>>(list_rules(entries));
        for (auto& list : config.routes) {
            for (const auto& old : last_.routes) {
                if (old != list && list->file == path_.native() && *old == *list) list = old;
            }
        }
        last_ = Config{config};  // A copy that fails half way must not leave `last_` half changed.
        last_entries_ = std::move(entries);
        files_.commit_load();
        return std::move(config);
    }

    std::filesystem::path path_;
    TableFiles files_;
    Config last_;
    std::vector<RuleEntry> last_entries_;
};

struct Loader::State {
    Reloadable config;
};

Loader::Loader(std::filesystem::path path) : state_(new State{Reloadable(std::move(path))}) {}
Loader::Loader(Loader&&) noexcept = default;
Loader& Loader::operator=(Loader&&) noexcept = default;
Loader::~Loader() = default;

Config Loader::load(std::span<const Interface> in_force) {
    return state_->config.load(std::nullopt, in_force);
}

const std::vector<std::filesystem::path>& Loader::files() const {
    return state_->config.files();
}

Config parse_config(std::string_view text, const FileContents& files) {
    return Reloadable("config.yaml", &files).load(text);
}

}  // namespace sluice::config

#include <memory>

#include "sluice/cli/commands.hpp"
#include "sluice/cli/router_client.hpp"

namespace sluice::cli {

void declare_reload(Command& root) {
    Command reload =
        root.subcommand("reload", "Have a running router reread its config, and print what changed",
                        "sed -i 's/policy: lru/policy: sp/' router.yaml && sluice reload");
    const auto router = std::make_shared<RouterClient>(reload);
    reload.action([router] { router->print({control::Request::Kind::reload}); });
}

}  // namespace sluice::cli

#include "sluice/cli/commands.hpp"

int main(int argc, char** argv) {
    using namespace sluice::cli;
    return run_command_line(argc, argv, [](Command& root) {
        declare_replay(root);
        declare_check(root);
        declare_schema(root);
        declare_explain(root);
        declare_import(root);
        declare_sim(root);
        declare_size(root);
        declare_gen(root);
        declare_run(root);
        declare_status(root);
        declare_top(root);
        declare_talkers(root);
        declare_reload(root);
        declare_confirm(root);
        declare_set(root);
        declare_neighbors(root);
        declare_routes(root);
        declare_connections(root);
        declare_capture(root);
    });
}

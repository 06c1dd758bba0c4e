#pragma once

#include "sluice/cli/command.hpp"

/// Each of these declares one subcommand, in the file of that name or in router_client.cpp.
namespace sluice::cli {

void declare_capture(Command& root);
void declare_check(Command& root);
void declare_explain(Command& root);
void declare_gen(Command& root);
void declare_import(Command& root);
void declare_replay(Command& root);
void declare_schema(Command& root);
void declare_sim(Command& root);
void declare_size(Command& root);
void declare_run(Command& root);
void declare_status(Command& root);
void declare_top(Command& root);
void declare_talkers(Command& root);
void declare_reload(Command& root);
void declare_confirm(Command& root);
void declare_set(Command& root);
void declare_neighbors(Command& root);
void declare_routes(Command& root);
void declare_connections(Command& root);

}  // namespace sluice::cli

# NAME_fuzz.cpp, with the folder that it tests. seeds.py has a function of the same name.
fuzz_targets = {
  'capture': trace_dep,
  'config': config_dep,
  'control': control_dep,
  'host': host_dep,
  'offload': dataplane_dep,
  'packet': packet_dep,
  'route_file': config_dep,
  'rule_file': config_dep,
}

fuzzers = []
foreach name, needs : fuzz_targets
  fuzzers += executable(name + '_fuzz', name + '_fuzz.cpp', 'entry.cpp', include_directories: test_headers,
    dependencies: needs, link_args: '-fsanitize=fuzzer')
endforeach
alias_target('fuzzers', fuzzers)

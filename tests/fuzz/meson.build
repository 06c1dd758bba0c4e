# NAME_fuzz.cpp, with the folder that it tests. seeds.py has a function of the same name.
fuzz_targets = {
  'capture': libs['trace'],
  'config': libs['config'],
  'conntrack': libs['conntrack'],
  'control': libs['control'],
  'firewall': libs['import'],
  'host': libs['runtime'],
  'netlink': libs['kernel'],
  'offload': [libs['port'], libs['trace']],
  'packet': libs['packet'],
  'route_file': libs['config'],
  'rule_file': libs['config'],
  'set_file': libs['config'],
}

fuzzers = []
foreach name, needs : fuzz_targets
  fuzzers += executable(name + '_fuzz', name + '_fuzz.cpp', 'entry.cpp', include_directories: test_headers,
    dependencies: needs, link_args: '-fsanitize=fuzzer')
endforeach
alias_target('fuzzers', fuzzers)

sources = files(
  'conditions.cpp',
  'field_text.cpp',
  'filter_chains.cpp',
  'import.cpp',
  'iptables_rule.cpp',
  'iptables_save.cpp',
  'nat_entries.cpp',
  'nft_json.cpp',
  'nft_match.cpp',
  'nft_rule.cpp',
  'output.cpp',
  'reach.cpp',
)
needs = [libs['config'], json]

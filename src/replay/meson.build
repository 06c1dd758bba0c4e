sources = files(
  'comparison.cpp',
  'comparison_report.cpp',
  'entries.cpp',
  'replay.cpp',
  'replay_files.cpp',
)
needs = [libs['runtime'], json]

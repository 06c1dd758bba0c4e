control_sources = files(
  'report.cpp',
  'report_json.cpp',
  'report_text.cpp',
  'text.cpp',
)
control_needs = [host_dep, json]
control_dep = declare_dependency(include_directories: headers, dependencies: control_needs,
  link_with: static_library('control', control_sources, include_directories: headers, dependencies: control_needs))

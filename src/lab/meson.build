lab_sources = files(
)
lab_needs = [trace_dep, json, threads]
lab_dep = declare_dependency(include_directories: headers, dependencies: lab_needs,
  link_with: static_library('lab', lab_sources, include_directories: headers, dependencies: lab_needs))

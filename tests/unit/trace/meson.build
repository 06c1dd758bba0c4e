sources = files(
)
needs = [trace_dep]

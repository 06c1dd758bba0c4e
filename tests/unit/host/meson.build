sources = files(
)
needs = [host_dep]

sources = files(
)
needs = [dataplane_dep]

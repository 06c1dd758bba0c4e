sources = files(
)
needs = [control_dep]

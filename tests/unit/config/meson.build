sources = files(
)
needs = [config_dep]

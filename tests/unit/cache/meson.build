sources = files(
)
needs = [cache_dep]

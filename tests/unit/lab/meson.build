sources = files(
)
needs = [lab_dep]

sources = files(
)
needs = [packet_dep]

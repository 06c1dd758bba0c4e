sources = files('route_mirror_test.cpp')
needs = [libs['kernel']]

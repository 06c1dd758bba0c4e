sources = files('live_fib_test.cpp', 'route_finder_test.cpp')
needs = [libs['route']]

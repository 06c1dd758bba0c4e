sources = files('live_fib_test.cpp')
needs = [libs['route']]

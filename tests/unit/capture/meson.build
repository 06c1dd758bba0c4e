sources = files('capture_test.cpp')
needs = [libs['capture'], libs['trace']]

"""The throughput benchmark behind tools/bench."""

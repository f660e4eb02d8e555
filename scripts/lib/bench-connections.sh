# shellcheck shell=bash
# `scripts/bench connections [OPTION...]` runs bench_short_connections.

need build bench
configure release -DCUCKOOWALL_BENCH=ON
build release bench_short_connections
exec "$(build_dir release)/bench_short_connections" "$@"

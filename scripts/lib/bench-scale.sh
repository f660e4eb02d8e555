# shellcheck shell=bash
# `scripts/bench scale [OPTION...]` runs bench_scale.

need build bench
configure release -DCUCKOOWALL_BENCH=ON
build release bench_scale
exec "$(build_dir release)/bench_scale" "$@"

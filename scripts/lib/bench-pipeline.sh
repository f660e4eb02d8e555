# shellcheck shell=bash
# `scripts/bench pipeline [OPTION...]` runs bench_pipeline.

need build bench
configure release -DCUCKOOWALL_BENCH=ON
build release bench_pipeline
exec "$(build_dir release)/bench_pipeline" "$@"

# shellcheck shell=bash
# `scripts/bench pipeline [OPTION...]` runs bench_pipeline.
# `scripts/bench pipeline --plots FOLDER` saves a run at each of four flow counts there, and draws
# them. Runs that are already in the folder are kept.

need build bench
configure release -DCUCKOOWALL_BENCH=ON
build release bench_pipeline
program=$(build_dir release)/bench_pipeline

[[ ${1:-} == --plots ]] || exec "$program" "$@"
(($# == 2)) || die "--plots takes a folder, and no other option"
need plots
mkdir -p -- "$2"
for flows in 1K 64K 1M; do save_once "$2/flows-$flows.json" "$program" --json --flows "$flows"; done
save_once "$2/flows-16M.json" "$program" --json --flows 16M --samples 3
/usr/bin/python3 "$ROOT/bench/pipeline/plot_pipeline.py" "$2"

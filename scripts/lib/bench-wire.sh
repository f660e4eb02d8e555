# shellcheck shell=bash
# `scripts/bench wire [OPTION...]` runs bench_wire. dpdk-testpmd comes with the build's packages.
# `scripts/bench wire --plots FOLDER [OPTION...]` saves the run there, and draws it. A run that is
# already in the folder is kept.

need build bench
configure release -DCUCKOOWALL_BENCH=ON
build release cuckoowall bench_wire
program=$(build_dir release)/bench_wire

[[ ${1:-} == --plots ]] || exec "$program" "$@"
[[ ${2:--} != -* ]] || die "--plots takes a folder"
need plots
mkdir -p -- "$2"
save_once "$2/wire.json" "$program" --json "${@:3}"
/usr/bin/python3 "$ROOT/bench/wire/plot_wire.py" "$2"

# shellcheck shell=bash
# `scripts/bench table [OPTION...]` runs bench_table.
# `scripts/bench table --plots FOLDER` saves the whole evaluation there, piece by piece, and draws
# it. Pieces that are already in the folder are kept, so an interrupted run can be resumed.

need build bench
configure release -DCUCKOOWALL_BENCH=ON
build release bench_table
program=$(build_dir release)/bench_table

[[ ${1:-} == --plots ]] || exec "$program" "$@"
(($# == 2)) || die "--plots takes a folder, and no other option"
folder=$2
need plots
mkdir -p -- "$folder"

# piece NAME OPTION...
piece() { save_once "$folder/$1.json" "$program" --json "${@:2}"; }

for capacity in 512K 32M; do piece "speed-$capacity" --capacity "$capacity"; done
# Two tables of this size take 11 GiB.
for pair in cuckoo++-timers,rte_hash cuckoo++,horton optimistic,pessimistic abseil; do
  piece "speed-128M-${pair##*,}" --capacity 128M --table "$pair"
done
if (($(nproc) > 1)); then piece two-cores --capacity 32M --load 0.8 --cores 2; fi
for study in placement keys churn; do piece "$study" --study "$study"; done
/usr/bin/python3 "$ROOT/bench/table/plot.py" "$folder"

# shellcheck shell=bash
# `scripts/bench pipeline [OPTION...]` runs bench_pipeline.
# `scripts/bench pipeline --plots FOLDER` saves a run at each of four flow counts there, and draws
# them. Runs that are already in the folder are kept.
# `scripts/bench pipeline --instructions [--json] [--cases A,B]` counts instructions with callgrind,
# and keeps each case's profile in build/instructions/profiles.

# It has a build of its own, because valgrind cannot run the AVX-512 that a native one may have.
count_instructions() {
  local format=text cases='' folder
  while (($#)); do
    case $1 in
      --instructions) ;;
      --json) format=json ;;
      --cases=?*) cases=${1#*=} ;;
      --cases)
        cases=${2:-}
        [[ $cases ]] || die "--cases needs a list, such as syn,connection"
        shift
        ;;
      *) die "--instructions takes only --json and --cases A,B, and not $1" ;;
    esac
    shift
  done
  configure instructions
  build instructions bench_instructions
  folder=$(build_dir instructions)/profiles
  mkdir -p "$folder"
  cd "$folder" || exit
  exec valgrind --quiet --tool=callgrind --callgrind-out-file=callgrind.out \
    --toggle-collect='cuckoowall::Pipeline::process(*)' ../bench_instructions "$format" "$cases"
}

need build bench
[[ " $* " != *" --instructions "* ]] || count_instructions "$@"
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

# shellcheck shell=bash
# `scripts/bench sync [OPTION...]` runs bench_sync. With --copy first, it runs bench/live/full_copy.py
# instead, as root for its network namespace.

need build bench
configure release -DCUCKOOWALL_BENCH=ON
if [[ ${1:-} == --copy ]]; then
  need bench-live
  build release cuckoowall
  as_root env "PATH=$PATH:/usr/sbin:/sbin" unshare --net \
    /usr/bin/python3 -B "$ROOT/bench/live/full_copy.py" "$(build_dir release)/cuckoowall" "${@:2}"
else
  build release bench_sync
  exec "$(build_dir release)/bench_sync" "$@"
fi

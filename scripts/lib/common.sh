# shellcheck shell=bash
# What every script shares: providing Debian packages, configuring and building a variant, and
# running jobs in the background.

set -euo pipefail
ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
UNPACKED=$ROOT/build/unpacked

die() {
  echo "${0##*/}: $*" >&2
  exit 2
}

as_root() {
  if ((EUID == 0)); then
    "$@"
  elif command -v sudo >/dev/null; then
    sudo "$@"
  else
    die "this needs root, and sudo is not installed. Run as root: $*"
  fi
}

# need GROUP...: provides the packages of these groups in scripts/lib/packages.txt.
need() {
  local to_unpack
  need_installed "$@"
  command -v dpkg-query >/dev/null || return 0
  mapfile -t to_unpack < <(packages_to unpack "$@")
  ((${#to_unpack[@]})) || return 0
  unpack_packages "${to_unpack[@]}"
  [[ :$PATH: == *":$UNPACKED/bin:"* ]] || export PATH=$UNPACKED/bin:$PATH
}

# need_installed GROUP...: the same, without the packages that are only unpacked.
need_installed() {
  local to_install
  if ! command -v dpkg-query >/dev/null; then
    echo "Not Debian: assuming the '$*' packages of scripts/lib/packages.txt are installed." >&2
    return
  fi
  mapfile -t to_install < <(packages_to install "$@")
  install_packages "${to_install[@]}"
}

# packages_to install|unpack GROUP...
packages_to() {
  awk -v wanted="$1" -v groups=" ${*:2} " 'NF && index(groups, " " $1 " ") {
    kind = $2 == "unpack:" ? "unpack" : "install"
    if (kind == wanted) for (i = kind == "unpack" ? 3 : 2; i <= NF; i++) print $i
  }' "$ROOT/scripts/lib/packages.txt" | sort -u
}

# install_packages PACKAGE...: those that are missing.
install_packages() {
  local package missing=()
  for package in "$@"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
      missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  echo "Installing ${missing[*]}" >&2
  as_root apt-get update -qq >&2
  as_root env DEBIAN_FRONTEND=noninteractive \
    apt-get install -qq -y --no-install-recommends "${missing[@]}" </dev/null >&2
}

# unpack_packages PACKAGE...: extracts them, and whatever they depend on that the machine lacks.
# None of their installation scripts runs.
#
#   build/unpacked/root/  their files
#   build/unpacked/bin/   for each program, a script that runs it with the unpacked libraries
#   build/unpacked/done/  for each package, a file as old as the last look at its dependencies
unpack_packages() {
  local package stale=() debs deb
  for package in "$@"; do
    # A library that the machine had may have been removed since.
    [[ $UNPACKED/done/$package -nt /var/lib/dpkg/status ]] || stale+=("$package")
  done
  ((${#stale[@]})) || return 0
  mkdir -p "$UNPACKED"/{root,bin,done}
  debs=$(mktemp -d)
  ((EUID != 0)) || chown _apt "$debs" # apt downloads as that user
  download_packages "$debs" "${stale[@]}" 2>/dev/null ||
    { as_root apt-get update -qq >&2 && download_packages "$debs" "${stale[@]}"; } ||
    { rm -r "$debs" && die "cannot download ${stale[*]}"; }
  for deb in "$debs"/*.deb; do
    [[ -f $deb ]] || continue
    package=$(dpkg-deb --field "$deb" Package)
    echo "Unpacking $package" >&2
    # Nothing here may be set-user-ID, or belong to a group that this machine lacks.
    dpkg-deb --fsys-tarfile "$deb" |
      tar -x --no-same-owner --no-same-permissions --keep-directory-symlink -C "$UNPACKED/root"
    touch -d @0 "$UNPACKED/done/$package"
  done
  rm -r "$debs"
  wrap_unpacked_programs
  (cd "$UNPACKED/done" && touch "${stale[@]}")
}

# download_packages FOLDER PACKAGE...: them and their missing dependencies, unless unpacked already.
download_packages() {
  local plan package wanted=()
  plan=$(apt-get install --simulate --no-install-recommends "${@:2}") || return
  for package in "${@:2}" $(awk '$1 == "Inst" { print $2 }' <<<"$plan"); do
    # A newer C library would not work with the machine's loader.
    [[ $package == libc6 || -e $UNPACKED/done/$package ]] || wanted+=("$package")
  done
  ((${#wanted[@]} == 0)) || (cd "$1" && apt-get download -qq "${wanted[@]}" >&2)
}

# Programs are in the usual folders, or in one named for the package, such as /usr/lib/frr.
wrap_unpacked_programs() {
  local root=$UNPACKED/root folders libraries folder package program
  folders=("$root"/{,usr/}{bin,sbin})
  for package in "$UNPACKED"/done/*; do folders=("$root/usr/lib/${package##*/}" "${folders[@]}"); done
  libraries=$(find "$root" -name 'lib*.so*' -printf '%h\n' | sort -u | paste -sd:)
  for folder in "${folders[@]}"; do
    for program in "$folder"/*; do
      [[ -f $program && -x $program ]] || continue
      printf '#!/bin/bash\nLD_LIBRARY_PATH=%q exec %q "$@"\n' "$libraries" "$program" \
        >"$UNPACKED/bin/${program##*/}"
      chmod +x "$UNPACKED/bin/${program##*/}"
    done
  done
}

# build_dir VARIANT
build_dir() {
  if [[ $1 == release ]]; then echo "$ROOT/build"; else echo "$ROOT/build/$1"; fi
}

# configure VARIANT [CMAKE OPTION...]: the variants are the presets of CMakePresets.json.
configure() {
  cmake -S "$ROOT" --preset "$1" --log-level=WARNING "${@:2}" >/dev/null
}

# build VARIANT TARGET...
build() {
  cmake --build "$(build_dir "$1")" --parallel "$(nproc)" --target "${@:2}" >&2
}

# start_idle_job COMMAND...: runs it in the background, on only the CPU time that nothing else wants.
# That suits a build or a linter, but not a test, which may have deadlines. A script has one such job
# at a time. The job takes over the EXIT trap, so that it ends if the script fails first.
start_idle_job() {
  idle_log=$(mktemp)
  set -m # gives the job a process group
  {
    chrt --idle --pid 0 "$BASHPID"
    "$@"
  } </dev/null >"$idle_log" 2>&1 &
  idle_job=$!
  set +m
  trap 'kill -- "-$idle_job" 2>/dev/null || true; rm -f "$idle_log"' EXIT
}

# finish_idle_job: waits for that job, shows its output, and returns its status.
finish_idle_job() {
  local status=0
  wait "$idle_job" || status=$?
  trap - EXIT
  cat "$idle_log"
  rm "$idle_log"
  idle_job=
  return "$status"
}

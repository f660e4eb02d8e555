# shellcheck shell=bash
# What every script shares: installing Debian packages, and configuring and building a variant.

set -euo pipefail
ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)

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

# need GROUP...: installs whichever packages of these groups in scripts/lib/packages.txt are missing.
need() {
  local group package missing=()
  if ! command -v dpkg-query >/dev/null; then
    echo "Not Debian: assuming the '$*' packages of scripts/lib/packages.txt are installed." >&2
    return
  fi
  for group in "$@"; do
    while read -r package; do
      [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
        missing+=("$package")
    done < <(awk -v group="$group" '$1 == group { for (i = 2; i <= NF; i++) print $i }' \
      "$ROOT/scripts/lib/packages.txt")
  done
  ((${#missing[@]})) || return 0
  echo "Installing ${missing[*]}" >&2
  # The tests use these packages' programs. Their services must not start, now or at boot.
  for package in coturn nfdump prometheus; do
    [[ " ${missing[*]} " == *" $package "* ]] || continue
    as_root mkdir -p /etc/systemd/system
    as_root ln -sf /dev/null "/etc/systemd/system/$package.service"
  done
  as_root apt-get update -qq >&2
  as_root env DEBIAN_FRONTEND=noninteractive \
    apt-get install -qq -y --no-install-recommends "${missing[@]}" </dev/null >&2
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

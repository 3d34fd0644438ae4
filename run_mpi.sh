#!/usr/bin/env bash
# Sets up what is missing into .venv, then runs rtepetsc under the MPI launcher that matches mpi4py.
#
#   ./run_mpi.sh [-n RANKS] COMMAND [ARGS...]   rtepetsc COMMAND; by default one rank a core, at most 8
#   ./run_mpi.sh test [PYTEST ARGS...]          the tests
#   ./run_mpi.sh setup                          the set-up alone, and compiling the kernels
#
# RTEPETSC_PYTHON names the Python whose petsc4py to use, and RTEPETSC_MPIEXEC the launcher.
set -euo pipefail

root=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")
venv=$root/.venv
stamp=$venv/ready # three lines: what was set up, the launcher, and RTEPETSC_PYTHON
borrow=$root/rtepetsc/runtime/borrow.py
packages=(python3-petsc4py python3-petsc4py-real python3-mpi4py python3-venv openmpi-bin libopenblas0-pthread libosmesa6)

say() { echo "run_mpi.sh: $*" >&2; }
fail() { say "$*" && exit 1; }
wanted() { echo "$root $(cat "$root/pyproject.toml" "$borrow" | cksum)"; }
stamped() { sed -n "$1p" "$stamp" 2>/dev/null; }

ready() {
  [[ -x $venv/bin/python && $(stamped 1) == "$(wanted)" ]] &&
    [[ -z ${RTEPETSC_PYTHON:-} || $RTEPETSC_PYTHON == "$(stamped 3)" ]]
}

# Prints the first Python that has a working petsc4py and mpi4py.
find_host() {
  local python
  for python in "$@"; do
    if "$python" -P "$borrow" probe >/dev/null 2>&1; then
      echo "$python"
      return
    fi
  done
  return 1
}

install_packages() {
  command -v apt-get >/dev/null || fail "found no working petsc4py, and no apt-get to install one. See docs/install.md."
  local admin=(env DEBIAN_FRONTEND=noninteractive)
  if ((EUID)); then
    command -v sudo >/dev/null || fail "found no working petsc4py. As root, run: apt-get install ${packages[*]}"
    admin=(sudo "${admin[@]}")
  fi
  say "found no working petsc4py; installing Debian's: ${packages[*]}"
  [[ -z $(dpkg --audit 2>/dev/null) ]] || "${admin[@]}" dpkg --configure -a || true
  "${admin[@]}" apt-get update -qq || say "apt-get update failed; trying the package lists at hand"
  "${admin[@]}" apt-get install -y -qq -o DPkg::Lock::Timeout=300 -o Dpkg::Use-Pty=0 --no-install-recommends "${packages[@]}"
}

make_venv() {
  local base='import os, sys; print(os.path.realpath(sys.executable))'
  if [[ $("$venv/bin/python" -c "$base" 2>/dev/null) != "$("$1" -c "$base")" ]]; then
    say "creating $venv"
    "$1" -m venv --clear --without-pip "$venv"
  fi
  "$venv/bin/python" -m pip --version >/dev/null 2>&1 || "$venv/bin/python" -m ensurepip --upgrade --default-pip >/dev/null
}

set_up() {
  local host pins launcher
  if [[ -n ${RTEPETSC_PYTHON:-} ]]; then
    host=$RTEPETSC_PYTHON
    "$host" -P "$borrow" probe || fail "RTEPETSC_PYTHON=$host needs Python 3.11 or later with petsc4py and mpi4py."
  elif ! host=$(find_host "$venv/bin/python" python3 python /usr/bin/python3); then
    install_packages
    host=/usr/bin/python3
    "$host" -P "$borrow" probe || fail "Debian's petsc4py does not work here. See docs/install.md."
  fi
  say "using the petsc4py and mpi4py of $host"
  rm -f "$stamp"
  make_venv "$host"
  pins=$("$host" -P "$borrow" link "$venv")
  say "installing the Python packages, which takes a minute or two"
  "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --prefer-binary -e "${root}[dev]" ${pins:+"$pins"}
  "$venv/bin/python" -m compileall -q "$root/rtepetsc" || true
  "$venv/bin/python" -P -m rtepetsc doctor || fail "the parts do not fit together. See docs/install.md."
  # Outside its allocation srun would queue a job, so it is found anew at each run and never recorded.
  launcher=$(env -u SLURM_JOB_ID RTEPETSC_MPIEXEC='' "$venv/bin/python" -P -m rtepetsc.runtime.launcher --which)
  printf '%s\n' "$(wanted)" "$launcher" "${RTEPETSC_PYTHON:-}" >"$stamp"
  say "set-up is complete"
}

if ! ready; then
  (
    flock 9 2>/dev/null || true # one set-up at a time, where the file system has locks
    ready || set_up
  ) 9<"$root/run_mpi.sh" >&2
fi
export RTEPETSC_MPIEXEC=${RTEPETSC_MPIEXEC:-$(stamped 2)}

arguments=("$@")
[[ ${1:-} != -n || $# -lt 3 ]] || shift 2
case ${1:-} in
setup)
  say "compiling the kernels, which takes two minutes the first time"
  "$venv/bin/python" -P -m rtepetsc.cli.warm_up || say "that failed; the first run will compile them"
  ;;
test) cd "$root" && exec "$venv/bin/python" -m pytest -n 2 --dist worksteal "${@:2}" ;;
*) exec "$venv/bin/python" -P -m rtepetsc.runtime.launcher "${arguments[@]}" ;;
esac

#!/usr/bin/env bash
# Make a Python environment that can run pkvn, if there is none yet, and print its folder.
#
#   scripts/setup.sh [--source] [--extras test,quantum,benchmark,docs] [FOLDER]
#
# PETSc and SLEPc come from the first of: the active Python, Debian's packages, a source build with pip.
# --source goes straight to the last, which honours PETSC_CONFIGURE_OPTIONS. FOLDER defaults to
# $PKVN_ENV, or else to a .venv folder in the checkout.
set -euo pipefail
exec 3>&1 1>&2

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
folder=${PKVN_ENV:-} origin='' extras=''

fail() { echo "pkvn: error: $*"; exit 2; }

while (($#)); do
    case $1 in
        --source) origin=source ;;
        --extras) extras=${2?--extras needs a list}; shift ;;
        -h | --help) sed -n '2,8s/^# \?//p' "${BASH_SOURCE[0]}" >&3; exit ;;
        -*) fail "unknown option $1; see scripts/setup.sh --help." ;;
        *) folder=$1 ;;
    esac
    shift
done

has_petsc() {
    "$1" -c 'import sys; from importlib.util import find_spec as f
sys.exit(sys.version_info < (3, 10) or not (f("petsc4py") and f("slepc4py")))' 2>/dev/null
}

can_use_apt() { command -v apt-get >/dev/null && { [[ $EUID == 0 ]] || command -v sudo >/dev/null; }; }

apt_install() {
    local missing=() package elevate=()
    for package; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    can_use_apt || return 1
    echo "pkvn: installing Debian packages system-wide: ${missing[*]}"
    [[ $EUID == 0 ]] || elevate=(sudo)
    logged "${elevate[@]}" apt-get update || true  # one unreachable repository need not matter
    logged "${elevate[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y --no-install-recommends -o DPkg::Lock::Timeout=300 "${missing[@]}"
}

logged() { "$@" >>"$folder/setup.log" 2>&1 </dev/null || { tail -n 20 "$folder/setup.log"; return 1; }; }

pip_install() { logged "$folder/bin/python" -m pip install "$@" || fail "pip failed; see $folder/setup.log."; }

from_active_python() {
    "$active" -m venv "$folder" >/dev/null 2>&1 ||
        { "$active" -m pip --version >/dev/null 2>&1 && "$active" -m venv --without-pip "$folder"; } || return 1
    echo "pkvn: using the PETSc and SLEPc of $active; nothing is installed system-wide."
    # Not --system-site-packages, which would miss them if the active Python is itself a virtual one.
    "$active" -c 'import sys; print(*filter(None, sys.path), sep="\n")' >"$(site_packages)/pkvn_base.pth"
}

from_debian() {
    apt_install python3-petsc4py-real python3-slepc4py-real python3-petsc4py python3-slepc4py python3-mpi4py \
        python3-h5py python3-h5py-mpi openmpi-bin libopenblas0-serial python3-venv ca-certificates || return 1
    [[ ,$extras, != *,test,* ]] || apt_install iproute2 || true  # for the test across two hosts
    # Without the -dev packages, Debian's modules are found only through these two variables.
    PETSC_DIR=$(printf '%s\n' /usr/lib/petscdir/*/*-real | sort -V | tail -n 1)
    SLEPC_DIR=$(printf '%s\n' /usr/lib/slepcdir/*/*-real | sort -V | tail -n 1)
    export PETSC_DIR SLEPC_DIR
    has_petsc /usr/bin/python3 || return 1
    echo "pkvn: using Debian's PETSc and SLEPc."
    /usr/bin/python3 -m venv --system-site-packages "$folder"
}

mpicc_links() { printf '#include <mpi.h>\nint main(void) { return MPI_Finalize(); }\n' | mpicc -x c - -o /dev/null "$@" 2>/dev/null; }

from_source() {
    unset PETSC_DIR SLEPC_DIR PETSC_ARCH
    # Debian's mpicc comes with the launcher, without the headers that it needs. A site's may use another BLAS.
    mpicc_links -llapack -lblas || { [[ $(command -v mpicc) != /usr/bin/mpicc ]] && mpicc_links; } ||
        apt_install build-essential gfortran libopenmpi-dev openmpi-bin libopenblas-serial-dev python3-dev python3-venv ||
        mpicc_links || fail "building PETSc needs a working mpicc, BLAS and LAPACK; load or install them, or activate a Python that has petsc4py."
    echo "pkvn: building PETSc and SLEPc from source, in about half an hour; the log is $folder/setup.log."
    python3 -m venv "$folder" || fail "python3 cannot make a virtual environment; install Python 3.10 or newer."
    PATH=$folder/bin:$PATH
    pip_install --upgrade pip setuptools wheel Cython numpy mpi4py patchelf
    pip_install --no-cache-dir petsc  # a cached wheel may have other configure options
    pip_install --no-cache-dir --no-build-isolation slepc
    # The bindings do no arithmetic. With Python's own -g -O3, each takes a quarter of an hour and 7 GB to compile.
    for package in petsc4py slepc4py; do
        CFLAGS=${CFLAGS:--O0 -g0} pip_install --no-cache-dir --no-build-isolation "$package"
    done
}

site_packages() { "$folder/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }

create() {
    if [[ $origin == active ]]; then from_active_python || from_debian || fail "$active has neither venv nor pip; install one."
    elif [[ $origin == source ]] || ! from_debian; then from_source
    fi
    for name in PETSC_DIR SLEPC_DIR PETSC_ARCH; do
        [[ -z ${!name:-} ]] || printf 'export %s=%q\n' "$name" "${!name}"
    done >"$folder/petsc.sh"
}

install() {
    local requirements
    echo "pkvn: installing Python packages into $folder"
    requirements=$("$folder/bin/python" "$root/scripts/requirements.py" "$extras") || exit 2
    pip_install --prefer-binary -r <(echo "$requirements")
    echo "$root" >"$(site_packages)/pkvn.pth"
    printf '#!/bin/sh\nexec "${0%%/*}/python" -c "import sys; del sys.path[0]; %s" "$@"\n' \
        'from pkvn.cli import main; sys.exit(main())' >"$folder/bin/pkvn"
    chmod +x "$folder/bin/pkvn"
}

active=$(command -v python || true)
has_petsc "$active" || active=$(command -v python3 || true)
if [[ -z $origin ]] && has_petsc "$active"; then
    prefix=$("$active" -c 'import sys; print(sys.prefix)')
    origin=active
    if [[ $(cat "$prefix/checkout" 2>/dev/null) == "$root" ]]; then
        folder=${folder:-$prefix}
    else  # one environment for each Python, so that switching modules switches PETSc
        folder=${folder:-$root/.venv-$(echo "$prefix ${PETSC_DIR:-} ${PETSC_ARCH:-}" | cksum | cut -d' ' -f1)}
    fi
fi
folder=${folder:-$root/.venv}
mkdir -p "$folder" 2>/dev/null || fail "cannot create $folder; set PKVN_ENV to a folder that you can write."
folder=$(cd "$folder" && pwd -P)

version=$({ echo "$root"; cat "$root/setup.cfg"; } | cksum)
is_ready() {
    [[ -x $folder/bin/python && $(cat "$folder/checkout" 2>/dev/null) == "$root" ]] || return 1
    for part in core ${extras//,/ }; do grep -qxF "$version $part" "$folder/installed" 2>/dev/null || return 1; done
}

if ! is_ready; then
    exec 4>>"$folder/setup.log"
    flock 4 2>/dev/null || true  # the tasks of a job array may all arrive here at once
    if ! is_ready; then
        # A virtual environment cannot be moved, and a moved checkout takes its .venv along.
        if [[ ! -f $folder/petsc.sh || ! -x $folder/bin/python ]] || ! grep -qF "$folder" "$folder/bin/activate"; then
            rm -f "$folder/installed" "$folder/petsc.sh"
            create
        fi
        source "$folder/petsc.sh"
        install
        echo "$root" >"$folder/checkout"
        for part in core ${extras//,/ }; do echo "$version $part"; done >>"$folder/installed"
    fi
fi
echo "$folder" >&3

# Sourced by the other scripts. PYTHON names the interpreter, and BUSSERVER_VENV the environment.

root=$(CDPATH='' cd -- "$(dirname -- "$0")/.." && pwd)
venv=${BUSSERVER_VENV:-$root/.venv}
case $venv in /*) ;; *) venv=$PWD/$venv ;; esac
mongodb=$venv/mongodb

# The system's own comes first if it can make an environment. It is an optimised build, and pyenv's usually is not.
find_python() {
    set -- python3 python3.14 python3.13 python3.12 python3.11 python
    if [ -n "${PYTHON:-}" ]; then
        set -- "$PYTHON"
    elif /usr/bin/python3 -c 'import ensurepip' 2>/dev/null; then
        set -- /usr/bin/python3 "$@"
    fi
    for python in "$@"; do
        if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$python"
            return
        fi
    done
    echo "busserver needs Python 3.11 or later; ${PYTHON:+PYTHON does not name one: }${PYTHON:-set PYTHON if it is not on the PATH}" >&2
    return 1
}

# An environment keeps the Python that it was made with, so PYTHON must not name another.
check_python() {
    [ -n "${PYTHON:-}" ] && [ -x "$venv/bin/python" ] || return 0
    python=$(find_python) || exit 1
    if [ "$("$python" -VV)" != "$("$venv/bin/python" -VV)" ]; then
        echo "$venv was made with another Python than $PYTHON; remove it, or name a new folder in BUSSERVER_VENV" >&2
        exit 1
    fi
}

make_venv() {
    python=$(find_python) || exit 1
    "$python" -m venv "$venv" >&2 || {
        echo "cannot make a virtual environment in $venv; on Debian and Ubuntu, install python3-venv" >&2
        exit 1
    }
    # The pip that comes with Python 3.11 takes twice as long. If there is no newer one to be had, it will do.
    "$venv/bin/python" -m pip install --no-compile --upgrade pip >/dev/null 2>&1 || true
}

# `install_into_venv NAME PIP-ARGUMENTS…` runs pip when the dependencies have changed.
install_into_venv() {
    stamp=$venv/installed-$1
    shift
    check_python
    wanted=$(echo "$root" | cat - "$root/setup.cfg" "$root/tests/requirements.txt" | cksum)
    if [ -x "$venv/bin/python" ] && [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ]; then
        return
    fi
    echo "Installing into $venv …" >&2
    "$venv/bin/python" -m pip --version >/dev/null 2>&1 || make_venv
    "$venv/bin/python" -m pip install --disable-pip-version-check "$@" >"$venv/pip.log" 2>&1 || {
        tail -n 20 "$venv/pip.log" >&2
        exit 1
    }
    echo "$wanted" >"$stamp"
}

# Debian has no MongoDB. Unless there is a mongod already, this puts conda-forge's into the environment.
install_mongod() {
    if [ -n "${MONGOD:-}" ] || command -v mongod >/dev/null || [ -x "$mongodb/bin/mongod" ]; then
        return
    fi
    for installer in micromamba mamba conda; do
        if command -v "$installer" >/dev/null; then
            echo "Installing MongoDB into $mongodb …" >&2
            "$installer" create --yes --quiet --prefix "$mongodb" --override-channels --channel conda-forge \
                mongodb=7.0 >&2
            return
        fi
    done
    echo "There is no mongod. Put one on the PATH or name it in MONGOD, or install micromamba so that this script can." >&2
}

# `prepare_tests PIP-ARGUMENTS…` installs MongoDB, those libraries and this package, and puts them on the PATH.
prepare_tests() {
    mkdir -p "$venv"
    install_mongod &
    trap wait EXIT # if pip fails, MongoDB's install does not outlive the script
    install_into_venv tests --no-compile "$@" --editable "$root"
    wait $!
    PATH=$venv/bin:$PATH
    unset PYTHONDONTWRITEBYTECODE # or each start of a server would include compiling it
}

# The tests mostly wait, so there are more workers than a small machine has cores.
run_pytest() {
    case $* in
    '') set -- --numprocesses 5 --dist loadfile --no-loadscope-reorder ;;
    --quick) set -- --quick --numprocesses 3 --dist loadfile --no-loadscope-reorder ;;
    esac
    exec python -m pytest "$@"
}

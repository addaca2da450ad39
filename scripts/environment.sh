# Sourced by the other scripts: makes .venv if it is missing or out of date, and puts it on PATH.
root=$(CDPATH='' cd -- "$(dirname -- "$0")/.." && pwd)

find_python() {
    for candidate in "${PYTHON:-python3}" python3.13 python3.12 python3.11; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "error: Python 3.11 or newer is needed; set PYTHON to its path" >&2
    return 1
}

# $1 is what to install: "." or ".[extras]".
use_environment() {
    stamp="$root/.venv/installed-$(printf '%s' "$1$root" | cat - "$root/pyproject.toml" | cksum | tr -d ' ')"
    if [ ! -e "$stamp" ]; then
        echo "Installing into $root/.venv; the first time takes a few minutes." >&2
        python=$(find_python)
        [ -x "$root/.venv/bin/pip" ] || "$python" -m venv "$root/.venv"
        (cd "$root" && .venv/bin/python -m pip install --quiet --disable-pip-version-check --editable "$1")
        touch "$stamp"
    fi
    PATH="$root/.venv/bin:$PATH"
    export PATH
}

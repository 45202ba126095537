# Shared by the scripts in this folder, which source it. It moves to the root of the checkout.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

unset PYTHONDONTWRITEBYTECODE # the tests start many processes, and each would compile its imports again
if [ -z "${LABKIT_DATA:-}" ] && [ -d ../shared/data ]; then
    LABKIT_DATA=$(cd ../shared/data && pwd)
    export LABKIT_DATA
fi

# Install those Debian packages that are missing.
install_packages() {
    local as_root=()
    [ "$(dpkg-query -W -f '${db:Status-Status}\n' "$@" 2>/dev/null | grep -cx installed)" -lt $# ] || return 0
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    "${as_root[@]}" apt-get update -qq &&
        "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"
}

# End a stage that this machine cannot run. .ci/run repeats the message as its last words.
skip_stage() {
    local message="SKIPPED: .ci/$(basename "$0") ran NO tests, because $1."
    printf '\n%s\n%s\n%s\n\n' "${message//?/!}" "$message" "${message//?/!}" >&2
    [ -z "${LABKIT_CI_SKIPPED:-}" ] || echo "$message" >>"$LABKIT_CI_SKIPPED"
    exit 0
}

# Set `work` to the stage's own folder: a temporary one, unless LABKIT_CI_KEEP names a place to keep it.
# The stage may define `stop_processes`, to be called before the folder is removed.
make_work_folder() {
    if [ -n "${LABKIT_CI_KEEP:-}" ]; then
        work=$(realpath -m "$LABKIT_CI_KEEP/$(basename "$0")")
        mkdir -p "$work"
    else
        work=$(mktemp -d)
    fi
    trap 'stop_processes; [ -n "${LABKIT_CI_KEEP:-}" ] || rm -rf "$work"' EXIT
    trap 'exit 143' TERM
}

stop_processes() { :; }

# uv installs in seconds, and for another system too.
install_uv() {
    python3 -m venv "$work/uv" && "$work/uv/bin/pip" install --quiet uv
    export PATH=$PATH:$work/uv/bin
}

# shellcheck shell=bash
# What every script needs. Sourcing this moves to the top of the checkout.

set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."
PATH=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH
umask 022

say() { printf '==> %s\n' "$*" >&2; }

die() {
    printf 'error: %s\n' "$*" >&2
    exit 1
}

have() { command -v "$1" >/dev/null; }

as_root() {
    if ((EUID == 0)); then
        "$@"
    elif have sudo; then
        sudo "$@"
    else
        die "this needs root, and sudo is not installed: $*"
    fi
}

# Runs a command that uses the network, up to three times.
with_retries() {
    local pause
    for pause in 5 20; do
        "$@" && return
        say "trying again in $pause seconds"
        sleep "$pause"
    done
    "$@"
}

# The value of the first `key = "value"` line of Cargo.toml, without a leading `=`.
manifest_value() { sed -n "/^$1 = /{s/.*\"=\?\(.*\)\"/\1/p;q}" Cargo.toml; }

target_directory() { realpath -m "${CARGO_TARGET_DIR:-target}"; }

# The major version of a pg_config, such as 15.
major_version() { "$1" --version | sed 's/^PostgreSQL \([0-9]*\).*/\1/'; }

# What the scripts beside this file share. Source it.
# shellcheck shell=bash disable=SC2034

set -euo pipefail
umask 022

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
target=${CARGO_TARGET_DIR:-$root/target}
version=$(sed -n '/^version = "/{s/.*"\(.*\)"/\1/p;q;}' "$root/Cargo.toml")

fail() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# Prints the comment that opens the running script, and exits.
usage() {
    sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$0" >&2
    exit 2
}

# Sets pg_config and major for the PostgreSQL that PG_CONFIG names, and points pgrx at it.
find_postgres() {
    pg_config=$(command -v "${PG_CONFIG:-pg_config}") || fail "${PG_CONFIG:-pg_config} not found: run make setup, or set PG_CONFIG"
    [[ $pg_config = /* ]] || pg_config=$PWD/$pg_config
    major=$("$pg_config" --version | sed -E 's/^PostgreSQL ([0-9]+).*/\1/')
    ((major >= 15 && major <= 18)) || fail "$pg_config is PostgreSQL $major, and detprov needs 15 to 18"
    export PG_CONFIG=$pg_config PGRX_PG_CONFIG_PATH=$pg_config
    # A server built on glibc before 2.26, as conda-forge's is, asks for xlocale.h. Its content is now in locale.h.
    if grep -qs '^#define HAVE_XLOCALE_H' "$("$pg_config" --includedir-server)/pg_config.h" &&
        [ ! -f /usr/include/xlocale.h ]; then
        [ -f "$target/include/xlocale.h" ] || install -D -m 644 /dev/null "$target/include/xlocale.h"
        export C_INCLUDE_PATH=$target/include${C_INCLUDE_PATH:+:$C_INCLUDE_PATH}
    fi
}

# Where build.sh leaves the files of one profile.
stage_of() {
    echo "$target/stage/pg$major-$1"
}

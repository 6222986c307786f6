#!/usr/bin/env bash
# Runs the checks that depend on the server against each major version. A version that is not installed in
# Debian's layout comes from conda-forge into target/servers, if micromamba is on the PATH.
#
#   test-all.sh [MAJOR...]       15, 16, 17 and 18 by default
#   test-all.sh --path MAJOR     only print that version's pg_config

# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

pg_config_of() {
    [[ $1 =~ ^1[5-8]$ ]] || return
    local server=$target/servers/$1
    if [ -f "/usr/include/postgresql/$1/server/postgres.h" ] && [ -x "/usr/lib/postgresql/$1/bin/initdb" ]; then
        server=/usr/lib/postgresql/$1
    elif [ ! -f "$server/.complete" ]; then
        if ! command -v micromamba >/dev/null; then
            echo "PostgreSQL $1 is not installed, and fetching it takes micromamba" >&2
            return 1
        fi
        rm -rf "$server"
        micromamba create --quiet --yes --root-prefix "$target/servers/cache" --prefix "$server" \
            --override-channels --channel conda-forge "postgresql=$1" >&2 || return
        touch "$server/.complete"
    fi
    echo "$server/bin/pg_config"
}

if [ "${1:-}" = --path ]; then
    pg_config_of "${2:-}" || fail "PostgreSQL ${2:-} is not to be had"
    exit
fi

(($#)) || set -- 15 16 17 18
report=()
status=0
for major in "$@"; do
    if ! pg_config=$(pg_config_of "$major"); then
        report+=("PostgreSQL $major: not to be had here")
    elif PG_CONFIG=$pg_config "$root/scripts/check.sh" lint pgrx sql; then
        report+=("$("$pg_config" --version): passed")
    else
        report+=("$("$pg_config" --version): FAILED")
        status=1
    fi
done
printf '%s\n' "${report[@]}"
exit $status

#!/usr/bin/env bash
# A private throwaway cluster for this checkout, on a private copy of the server's files and a private
# socket. It touches no other cluster or installation.
#
#   cluster.sh up [dev|release]   build, install into the copy, and start the server if it is down
#   cluster.sh run COMMAND...     run a command with PGHOST, PGUSER and PATH set for it
#   cluster.sh down               stop it and remove it
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
pg_config=$(command -v "${PG_CONFIG:-pg_config}")
major=$("$pg_config" --version | sed -E 's/^PostgreSQL ([0-9]+).*/\1/')
home=/tmp/detprov-$(id -u)-$(printf %s "$root" | cksum | cut -d' ' -f1)-$major
bin=$home/install$("$pg_config" --bindir)
lib=$home/install$("$pg_config" --pkglibdir)
share=$home/install$("$pg_config" --sharedir)

as_server() {
    if [ "$(id -u)" = 0 ]; then (cd / && runuser -u postgres -- "$@"); else "$@"; fi
}

up() {
    local profile=${1:-dev} out version
    out=${CARGO_TARGET_DIR:-$root/target}/${profile/dev/debug}
    (cd "$root" && PGRX_PG_CONFIG_PATH=$pg_config cargo build -q --profile "$profile" -p detprov --no-default-features --features "pg$major")
    if [ ! -d "$home/run/data" ]; then
        mkdir -p "$bin" "$lib" "$share" "$home/run"
        cp -rL "$("$pg_config" --bindir)/." "$bin"
        cp -rL "$("$pg_config" --pkglibdir)/." "$lib"
        cp -rL "$("$pg_config" --sharedir)/." "$share"
        chmod 700 "$home/run"
        if [ "$(id -u)" = 0 ]; then chown postgres "$home/run"; fi
        as_server "$bin/initdb" -D "$home/run/data" -U postgres -A trust -E UTF8 --no-locale --no-sync >/dev/null
    fi
    version=$(sed -n 's/^version = "\(.*\)"/\1/p' "$root/Cargo.toml" | head -n 1)
    install -m 755 "$out/libdetprov.so" "$lib/detprov.so"
    sed "s/@CARGO_VERSION@/$version/" "$root/detprov.control" >"$share/extension/detprov.control"
    cat "$root"/sql/install/*.sql >"$share/extension/detprov--$version.sql"
    as_server "$bin/pg_ctl" -D "$home/run/data" status >/dev/null ||
        as_server "$bin/pg_ctl" -D "$home/run/data" -l "$home/run/log" -s -w start \
            -o "-c listen_addresses='' -k $home/run -c fsync=off"
}

case ${1:-} in
up) up "${2:-}" ;;
run) PGHOST=$home/run PGPORT=5432 PGUSER=postgres DETPROV_CLUSTER=$home PATH=$bin:$PATH exec "${@:2}" ;;
down)
    as_server "$bin/pg_ctl" -D "$home/run/data" -s -m immediate stop || true
    rm -rf "$home"
    ;;
*) sed -n '2,7s/^# \?//p' "$0" >&2 && exit 2 ;;
esac

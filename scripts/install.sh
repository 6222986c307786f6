#!/bin/sh
# Installs the built files beside this script into the PostgreSQL that PG_CONFIG names, under DESTDIR if that
# is set. It uses sudo only where it may not write. build.sh puts it beside those files; so does the tarball.
#
#   install.sh [--remove]
set -eu

here=$(dirname "$0")
pg_config=${PG_CONFIG:-pg_config}
built_for=$(cat "$here/PG_MAJOR")
found=$("$pg_config" --version)
case $found in
"PostgreSQL $built_for"*) ;;
*)
    echo "install.sh: these files are for PostgreSQL $built_for, but $pg_config is $found: set PG_CONFIG" >&2
    exit 1
    ;;
esac

lib=${DESTDIR:-}$("$pg_config" --pkglibdir)
extension=${DESTDIR:-}$("$pg_config" --sharedir)/extension

as_owner() {
    if [ -n "${DESTDIR:-}" ] || { [ -w "$lib" ] && [ -w "$extension" ]; }; then "$@"; else sudo "$@"; fi
}

case ${1:-} in
"")
    umask 022
    as_owner mkdir -p "$lib" "$extension"
    as_owner install -m 755 "$here/lib/detprov.so" "$lib"
    as_owner install -m 644 "$here"/extension/* "$extension"
    ;;
--remove) as_owner rm -f "$lib/detprov.so" "$extension/detprov.control" "$extension"/detprov--*.sql ;;
*)
    echo "usage: install.sh [--remove]" >&2
    exit 2
    ;;
esac

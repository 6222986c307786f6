#!/usr/bin/env bash
# Runs the install.sh of the release build that build.sh left, with these arguments.

# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
find_postgres
installer=$(stage_of release)/install.sh
[ -x "$installer" ] || fail "nothing is built for PostgreSQL $major: run make first, without sudo"
"$installer" "$@"
(($#)) || echo "Installed detprov $version in ${DESTDIR:-}$("$pg_config" --pkglibdir). Next, in psql: CREATE EXTENSION detprov;"

#!/usr/bin/env bash
# Writes tests/samples/<version>: a dump of tests/samples/setup.sql's database, its values in binary, and its
# answers to questions.sql. Every later build must read them, so run this for a release and never after it.

# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
[ "${1:-}" = --inside ] || CLUSTER=samples exec "$root/scripts/cluster.sh" with dev "$0" --inside

sql() {
    psql -X -q -v ON_ERROR_STOP=1 "$@"
}

export PGCLIENTENCODING=UTF8
cd "$root/tests/samples"
mkdir -p "$version"
sql -c 'CREATE EXTENSION detprov' -f setup.sql >/dev/null
# Clients from before August 2025 do not know \restrict.
pg_dump | grep -v '^\\\(un\)\?restrict ' >"$version/dump.sql"
sql -c 'COPY a_kept TO STDOUT (FORMAT binary)' >"$version/values.bin"
sql -f questions.sql >"$version/answers.txt"
echo "Wrote tests/samples/$version"

#!/usr/bin/env bash
# Builds each earlier release from its commit, fills a database with that release's own library, installs today's files
# over it, and upgrades. The answers must be those that the release gave. It needs the repository's history.

# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
find_postgres
export CLUSTER=upgrade PGCLIENTENCODING=UTF8
cluster=$root/scripts/cluster.sh

sql() {
    "$cluster" run psql -X -q -v ON_ERROR_STOP=1 "$@"
}

trap '"$cluster" down' EXIT
for samples in "$root"/tests/samples/*/; do
    release=$(basename "$samples")
    [ "$release" != "$version" ] || continue
    tree=$target/releases/$release
    if [ ! -d "$tree" ]; then
        mkdir -p "$tree.partial"
        git -C "$root" archive "$(cat "$samples/commit")" | tar -x -C "$tree.partial"
        mv "$tree.partial" "$tree"
    fi
    CARGO_TARGET_DIR=$tree/target "$tree/scripts/build.sh" dev

    "$cluster" up
    DESTDIR=$("$cluster" run printenv DETPROV_CLUSTER)/install "$tree/target/stage/pg$major-dev/install.sh"
    sql -c "CREATE EXTENSION detprov VERSION '$release'" -f "$tree/tests/samples/setup.sql" >/dev/null
    # The frozen answers will not do, because a new space has a new identity, and so its values have other hashes.
    answers=$(sql -f "$tree/tests/samples/questions.sql")

    "$cluster" up
    "$cluster" run pg_dump >/dev/null
    sql -c 'ALTER EXTENSION detprov UPDATE'
    sql -f "$tree/tests/samples/questions.sql" | diff <(echo "$answers") - || fail "$release gives other answers"
    "$cluster" down
    echo "A database of $release upgrades, and gives the same answers"
done

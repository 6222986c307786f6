#!/usr/bin/env bash
# Runs the checks that need a server against one that was configured with --enable-cassert. That is PG_CONFIG's, if it is
# set. Otherwise it is built once, into target/servers/asserts, from Debian's source package of the installed version.
#
#   test-asserts.sh           run the checks
#   test-asserts.sh --path    only print that server's pg_config

given=${PG_CONFIG:-}
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
find_postgres

# Unpacks the source in the current directory. apt gets lists of its own, so the system's need no deb-src line.
fetch_source() {
    local release options=(-qq -o "Dir::Etc::SourceList=$PWD/sources.list" -o Dir::Etc::SourceParts=-
        -o "Dir::State::Lists=$PWD/lists" -o "Dir::Cache=$PWD/cache" -o APT::Sandbox::User="$(id -un)")
    mkdir -p lists/partial cache
    # shellcheck disable=SC2016
    apt-get indextargets --format 'deb-src $(REPO_URI) $(RELEASE) $(COMPONENT)' 'Created-By: Packages' | sort -u >sources.list
    [ -s sources.list ] || fail "apt has no lists: run apt-get update, or set PG_CONFIG"
    apt-get "${options[@]}" update
    for release in $(apt-cache "${options[@]}" showsrc "postgresql-$major" | sed -n 's/^Version: //p' | sort -Vr); do
        ! apt-get "${options[@]}" source "postgresql-$major=$release" || return 0
    done
    fail "there is no source package of PostgreSQL $major: set PG_CONFIG to a server with assertions"
}

build_server() {
    rm -rf "$1"
    mkdir -p "$1/build"
    cd "$1/build"
    fetch_source
    # Debian's patches tie the server to its own directories, so this takes the archive as PostgreSQL released it.
    mkdir source
    tar -xf ./*.orig.tar.* -C source --strip-components=1
    cd source
    ./configure --quiet --prefix="$1" --enable-cassert --enable-debug --with-ssl=openssl --with-uuid=e2fs \
        --with-libxml --without-readline --without-icu CFLAGS=-O1
    make --silent --jobs="$(nproc)" install-world-bin
    make --silent -C src/test/isolation install
    rm -rf "$1/build"
    touch "$1/.complete"
}

if [ -z "$given" ]; then
    server=$target/servers/asserts
    if [ ! -f "$server/.complete" ]; then
        "$root/scripts/setup.sh" server >&2
        (build_server "$server") >&2
    fi
    pg_config=$server/bin/pg_config
fi
[[ $("$pg_config" --configure) = *--enable-cassert* ]] || fail "$pg_config was not configured with --enable-cassert"

case ${1:-} in
--path) echo "$pg_config" ;;
"") PG_CONFIG=$pg_config "$root/scripts/check.sh" pgrx sql ;;
*) usage ;;
esac

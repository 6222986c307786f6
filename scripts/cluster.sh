#!/usr/bin/env bash
# A private throwaway cluster for this checkout, on a private copy of the server's files and a private
# socket. It touches no other cluster or installation. PG_CONFIG chooses the server, and CLUSTER names one of
# several clusters.
#
#   cluster.sh up [dev|release]             build, install into the copy, and start the server if it is down
#   cluster.sh run COMMAND...               run a command with PGHOST, PGUSER and PATH set for it
#   cluster.sh down                         stop it and remove it
#   cluster.sh with dev|release COMMAND...  all three; where commands overlap, the last to end removes it
#   cluster.sh pgrx-test                    run cargo pgrx test against a copy of its own

# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
find_postgres

# Not under the checkout: a socket's path is short, and root's server runs as a user who may not see it.
home=/tmp/detprov-$(id -u)-$(printf %s "$root" | cksum | cut -d' ' -f1)-$major${CLUSTER:+-$CLUSTER}
copy=$home/install
bin=$copy$("$pg_config" --bindir)
data=$home/run/data
[ ! -e "$home" ] || { [ -O "$home" ] && [ ! -L "$home" ]; } || fail "$home belongs to someone else"

# The caller's settings for other servers must not reach this one's clients.
unset PGDATA PGDATABASE PGHOSTADDR PGOPTIONS PGSERVICE PGSSLMODE
export PGHOST=$home/run PGPORT=5432 PGUSER=postgres DETPROV_CLUSTER=$home

# PostgreSQL refuses to run as root.
server_user=
if [ "$(id -u)" = 0 ]; then server_user=$(id -un postgres 2>/dev/null || echo nobody); fi

as_server() {
    if [ -n "$server_user" ]; then (cd / && runuser -u "$server_user" -- "$@"); else "$@"; fi
}

copy_stands_alone() {
    [ "$("$bin/pg_config" --sharedir)" -ef "$copy$("$pg_config" --sharedir)" ]
}

# A server finds its files from where it runs, but one from conda has its directories written into its programs,
# each followed by spare zero bytes. This points the copy's programs at the copy.
rewrite_directories() {
    PREFIX=$(dirname "$("$pg_config" --bindir)") COPY=$copy perl -0777 -pi -e '
        my $room = length($ENV{COPY}) + 1;
        s{(?<![ -~])(\Q$ENV{PREFIX}\E/[^\0]*)\0{$room}}{$ENV{COPY}$1\0}g' "$bin"/{postgres,initdb,pg_config}
}

copy_server() {
    local option from
    [ -d "$home" ] || mkdir "$home"
    for option in --bindir --pkglibdir --sharedir; do
        from=$("$pg_config" "$option")
        mkdir -p "$copy$from"
        cp -rL "$from/." "$copy$from"
    done
    # A server from outside the system's directories may find its libraries by paths relative to itself.
    from=$("$pg_config" --bindir)
    ldd "$from"/{postgres,initdb,psql} | awk '$2 == "=>" && $3 ~ /^\// && $3 !~ /^\/(usr\/)?lib/ { print $3 }' |
        while read -r library; do install -D "$(realpath "$library")" "$copy$(realpath -s "$library")"; done
    copy_stands_alone || rewrite_directories
    copy_stands_alone || fail "a copy of the server of $pg_config would still use the original's files"
    install -d -m 700 "$PGHOST"
    [ -z "$server_user" ] || chown "$server_user:" "$PGHOST"
}

up() {
    "$root/scripts/build.sh" "$1"
    if [ ! -d "$data" ]; then
        copy_server
        as_server "$bin/initdb" -D "$data" -U postgres -A trust -E UTF8 --no-locale --no-sync >/dev/null
    fi
    DESTDIR=$copy "$(stage_of "$1")/install.sh"
    as_server "$bin/pg_ctl" -D "$data" status >/dev/null ||
        as_server "$bin/pg_ctl" -D "$data" -l "$PGHOST/log" -s -w start \
            -o "-c listen_addresses='' -k $PGHOST -c fsync=off"
}

down() {
    [ ! -f "$data/postmaster.pid" ] || as_server "$bin/pg_ctl" -D "$data" -s -m immediate stop || true
    rm -rf "$home"
}

# Each command shares a lock on descriptor 9, which the server must not inherit.
with() {
    mkdir -p "$target"
    exec 9>"$target/${home##*/}.lock"
    flock --shared 9
    trap 'if flock --nonblock 9; then down; fi' EXIT
    # Ctrl-C is for the command: psql cancels a query and goes on.
    trap : INT
    (up "$1") 9>&-
    PATH=$bin:$PATH "${@:2}" 9>&-
}

# cargo-pgrx installs into whichever server pg_config names, so it gets the copy's. That path, and the linker
# flags that it sets, would make every other build start over: it has a target directory of its own.
pgrx_test() {
    local headers
    trap down EXIT
    copy_server
    headers=$("$pg_config" --includedir-server)
    mkdir -p "$copy${headers%/*}"
    ln -sfn "$headers" "$copy$headers"
    cd "$root"
    unset PGHOST PGPORT PGUSER
    USER=$(id -un) PGRX_PG_CONFIG_PATH=$bin/pg_config CARGO_TARGET_DIR=$target/pgrx \
        cargo pgrx test "pg$major" --pgdata "$home/run" ${server_user:+--runas "$server_user"}
}

case ${1:-} in
up) up "${2:-dev}" ;;
run) PATH=$bin:$PATH exec "${@:2}" ;;
down) down ;;
with) with "${@:2}" ;;
pgrx-test) pgrx_test ;;
*) usage ;;
esac

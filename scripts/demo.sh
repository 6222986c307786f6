#!/usr/bin/env bash
# Runs examples/doctors.sql in a private throwaway cluster.
#
#   demo.sh show   print it
#   demo.sh psql   stay in its database; a second terminal that does the same joins the first

# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

load() {
    dropdb --if-exists --force "$1" 2>/dev/null
    createdb "$1"
    psql -X -q -v ON_ERROR_STOP=1 -P pager=off -d "$1" -f "$root/examples/doctors.sql"
}

[[ ${1:-} =~ ^(show|psql)$ ]] || usage
if [ "${2:-}" != --inside ]; then
    CLUSTER=demo exec "$root/scripts/cluster.sh" with release "$0" "$1" --inside
elif [ "$1" = show ]; then
    load shown
else
    psql -X -d demo -c '' 2>/dev/null || load demo >/dev/null
    echo "This database holds examples/doctors.sql, and goes when the last psql quits. Try: TABLE detprov.spaces;"
    exec psql -d demo
fi

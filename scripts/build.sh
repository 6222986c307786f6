#!/usr/bin/env bash
# Builds the extension for the PostgreSQL that PG_CONFIG names, and gathers what there is to install in
# target/stage/pg<major>-<profile>.
#
#   build.sh [dev|release]

# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
find_postgres
profile=${1:-release}
stage=$(stage_of "$profile")
cd "$root"

cargo build --profile "$profile" -p detprov --no-default-features --features "pg$major"

rm -rf "$stage"
mkdir -p "$stage/lib" "$stage/extension"
cp "$target/${profile/dev/debug}/libdetprov.so" "$stage/lib/detprov.so"
sed "s/@CARGO_VERSION@/$version/" detprov.control >"$stage/extension/detprov.control"
cat sql/install/*.sql >"$stage/extension/detprov--$version.sql"
find sql -name 'detprov--*.sql' -exec cp {} "$stage/extension" \;
echo "$major" >"$stage/PG_MAJOR"
cp scripts/install.sh LICENSE "$stage"

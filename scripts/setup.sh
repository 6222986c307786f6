#!/usr/bin/env bash
# Installs what is missing for a purpose, with apt (through sudo, unless root), cargo, pip and npm. It does
# nothing, and needs no network, when nothing is missing.
#
#   setup.sh build|test|bench|server

# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
purpose=${1:-}
[[ $purpose =~ ^(build|test|bench|server)$ ]] || usage
missing=()

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# need COMMAND PACKAGE
need() {
    command -v "$1" >/dev/null || missing+=("$2")
}

check_rust() {
    local wanted found
    wanted=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$root/Cargo.toml")
    found=$(rustc --version 2>/dev/null | cut -d' ' -f2) || true
    printf '%s\n' "$wanted" "${found:-0}" | sort -V -C ||
        fail "detprov needs Rust $wanted or later, and found ${found:-none}: install it from https://rustup.rs"
    # pgrx formats the bindings that it generates.
    cargo fmt --version >/dev/null 2>&1 || rustup component add rustfmt
    [ "$purpose" != test ] || cargo clippy --version >/dev/null 2>&1 || rustup component add clippy
}

# Completes the PostgreSQL that is here, or else takes the distribution's.
need_postgres() {
    if [ -z "${PG_CONFIG:-}" ] && ! pg_config --version >/dev/null 2>&1; then
        missing+=(postgresql postgresql-server-dev-all)
        return
    fi
    find_postgres
    [ -x "$("$pg_config" --bindir)/initdb" ] || missing+=("postgresql-$major")
    [ -f "$("$pg_config" --includedir-server)/postgres.h" ] || missing+=("postgresql-server-dev-$major")
}

has_cargo_pgrx() {
    [ "$(cargo pgrx --version 2>/dev/null)" = "cargo-pgrx $pgrx" ]
}

pgrx=$(sed -n 's/^pgrx = "=\(.*\)"/\1/p' "$root/Cargo.toml")
check_rust
need_postgres
need cc build-essential
need clang clang
[ -n "${LIBCLANG_PATH:-}" ] || compgen -G '/usr/lib/llvm-*/lib/libclang.so' >/dev/null ||
    compgen -G '/usr/lib*/libclang.so' >/dev/null || missing+=(libclang-dev)
[ "$purpose" = build ] || need clingo gringo
[ "$purpose" != bench ] || type -P time >/dev/null || missing+=(time)
# What building PostgreSQL itself takes.
if [ "$purpose" = server ]; then
    need bison bison
    need flex flex
    need bzip2 bzip2
    need dpkg-source dpkg-dev
    [ -f /usr/include/zlib.h ] || missing+=(zlib1g-dev)
    [ -f /usr/include/openssl/ssl.h ] || missing+=(libssl-dev)
    [ -f /usr/include/uuid/uuid.h ] || missing+=(uuid-dev)
    [ -d /usr/include/libxml2 ] || missing+=(libxml2-dev)
    need pkg-config pkg-config
fi
if [ "$purpose" = test ]; then
    need c++ build-essential
    need chromium chromium
    need dot graphviz
    need shellcheck shellcheck
    need sudo sudo
    need node nodejs
    need npm npm
    need tsc node-typescript
    python3 -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv)
    has_cargo_pgrx || pkg-config --exists openssl 2>/dev/null || missing+=(pkg-config libssl-dev)
fi

if ((${#missing[@]})); then
    command -v apt-get >/dev/null || fail "install this system's equivalents of the Debian packages ${missing[*]}"
    echo "Installing ${missing[*]}"
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}"
fi

# The drivers whose logs the tests import, and their languages' linters. A copy of each list says that it is installed.
if [ "$purpose" = test ]; then
    drivers=$root/tests/drivers
    if ! cmp -s "$drivers/requirements.txt" "$root/target/python/installed"; then
        python3 -m venv "$root/target/python"
        "$root/target/python/bin/pip" install --quiet --disable-pip-version-check -r "$drivers/requirements.txt"
        cp "$drivers/requirements.txt" "$root/target/python/installed"
    fi
    if ! cmp -s "$drivers/package-lock.json" "$drivers/node_modules/installed"; then
        (cd "$drivers" && npm ci --silent --no-audit --no-fund)
        cp "$drivers/package-lock.json" "$drivers/node_modules/installed"
    fi
fi

# Unoptimised, it builds in a third of the time, and all that it does is call cargo.
[ "$purpose" != test ] || has_cargo_pgrx || cargo install cargo-pgrx --version "$pgrx" --locked --debug

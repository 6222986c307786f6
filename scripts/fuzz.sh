#!/usr/bin/env bash
# Fuzzes parsers and decoders with libFuzzer, starting from fuzz/corpus. An input that panics, hangs or takes
# too much memory is saved there, so that the tests replay it from then on.
#
#   fuzz.sh SECONDS [TARGET...]   the targets are the directories of fuzz/corpus; all by default

# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
[[ ${1:-} =~ ^[1-9][0-9]*$ ]] || usage
seconds=$1
shift
cd "$root/fuzz/corpus"
(($#)) || set -- *

# The code under test has no unsafe, so it needs no sanitizer, and stable Rust will do. Naming the host as the
# target keeps these flags away from build scripts.
host=$(rustc --print host-tuple)
RUSTFLAGS="--cfg fuzzing -C debug-assertions -C overflow-checks -C passes=sancov-module
    $(printf -- '-C llvm-args=-sanitizer-coverage-%s ' level=4 inline-8bit-counters pc-table trace-compares)"
RUSTFLAGS=${RUSTFLAGS//$'\n'/} CARGO_PROFILE_RELEASE_LTO=off \
    cargo build --release --target "$host" --target-dir "$target/fuzz" -p detprov-fuzz --features libfuzzer

status=0
for name in "$@"; do
    [ -d "$name" ] || fail "there is no target $name"
    grown=$target/fuzz/corpus/$name
    mkdir -p "$grown"
    TIMEFORMAT="$name: %0U s of processor time"
    time FUZZ_TARGET=$name "$target/fuzz/$host/release/detprov-fuzz" "$grown" "$name" -artifact_prefix="$name/" \
        -max_total_time="$seconds" -max_len=1024 -timeout=60 -rss_limit_mb=1024 2>"$grown.log" || status=1
    grep -A 2 -E '^Done|panicked|ERROR: libFuzzer|^artifact_prefix' "$grown.log" || true
done
exit $status

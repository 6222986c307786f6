#!/usr/bin/env bash
# Packs the release build that build.sh left as a tarball and, for a PostgreSQL in Debian's layout, a .deb.
# Both go to target/package.

# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
find_postgres
out=$target/package
name=detprov-$version-pg$major-linux-$(uname -m)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$out"

cp -r "$(stage_of release)" "$work/$name"
strip --strip-unneeded "$work/$name/lib/detprov.so"
cp -r "$root"/{README.md,docs,examples} "$work/$name"
tar -C "$work" --owner=0 --group=0 --sort=name -czf "$out/$name.tar.gz" "$name"
echo "$out/$name.tar.gz"

if [ "$("$pg_config" --pkglibdir)" != "/usr/lib/postgresql/$major/lib" ] || ! command -v dpkg-deb >/dev/null; then
    echo "No .deb: $pg_config is not of a Debian package." >&2
    exit 0
fi

package=postgresql-$major-detprov
architecture=$(dpkg --print-architecture)
glibc=$(objdump -T "$work/$name/lib/detprov.so" | grep -o 'GLIBC_[0-9.]*' | sort -V | tail -n 1)
deb=$work/deb
DESTDIR=$deb "$work/$name/install.sh"
mkdir -p "$deb/DEBIAN" "$deb/usr/share/doc/$package"
cp -r "$root"/{README.md,docs,examples} "$deb/usr/share/doc/$package"
cp "$root/LICENSE" "$deb/usr/share/doc/$package/copyright"
cat >"$deb/DEBIAN/control" <<CONTROL
Package: $package
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-The detprov authors} <${DEBEMAIL:-detprov@localhost}>
Section: database
Priority: optional
Installed-Size: $(du -sk "$deb/usr" | cut -f1)
Depends: postgresql-$major, libc6 (>= ${glibc#GLIBC_}), libgcc-s1
Description: determination provenance for PostgreSQL $major
 Enumerates every outcome of concurrent SQL transactions and of Datalog programs
 with negation, and annotates each tuple with the outcomes that hold it.
CONTROL
dpkg-deb --root-owner-group --build "$deb" "$out/${package}_${version}_$architecture.deb" >/dev/null
echo "$out/${package}_${version}_$architecture.deb"

# shellcheck shell=bash
# Building the extension into a private copy of a PostgreSQL installation.
#
# PostgreSQL finds its files relative to its programs, so a copy works anywhere.
# With one, a test or a demo needs no root and never replaces the library that
# a real server has loaded. Sourcing this also runs the set-up.

# shellcheck source=scripts/lib/common.sh
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"

scripts/setup
PG_CONFIG=${PG_CONFIG:-pg_config}

# Under /tmp, since the account that runs the server may be shut out of the checkout.
scratch=$(mktemp -d /tmp/pg_approx.XXXXXXXX)
chmod 755 "$scratch"

remove_scratch() {
    [[ ! -f $scratch/links ]] || xargs -rd '\n' rm -f <"$scratch/links"
    rm -rf "$scratch"
}
trap remove_scratch EXIT

# The directories that make up the installation of a pg_config.
installation_directories() {
    local bindir
    bindir=$("$1" --bindir)
    "$1" --bindir --pkglibdir --sharedir --includedir-server
    # Libraries that come with the programs and are found relative to them.
    ldd "$bindir/psql" "$bindir/postgres" |
        sed -n "s|.* => \($bindir/.*\)/[^/]* (0x.*|\1|p" | sort -u | xargs -rd '\n' realpath
}

# Some builds, such as conda's, have their prefix written into their programs, and a copy goes on using
# the original's files. This overwrites the prefix in the last copy with a link of the same length.
relocate_copy() {
    local prefix=$1 bindir=$2 header link
    ((${#prefix} >= 7)) || die "cannot make a private copy of a PostgreSQL in $prefix: its path is too short"
    for _ in {1..100}; do
        link=/tmp/$(printf '%x' "$RANDOM$RANDOM" | rev | cut -c "1-$((${#prefix} - 5))")
        ln -sT "$root$prefix" "$link" 2>/dev/null && break
        link=
    done
    [[ -n $link ]] || die "could not make a link in /tmp"
    echo "$link" >>"$scratch/links"
    while ((${#link} < ${#prefix})); do link+=/; done
    OLD=$prefix/ NEW=$link/ perl -0777 -pi -e 's/\Q$ENV{OLD}\E/$ENV{NEW}/g' "$root$bindir"/{postgres,initdb,pg_config,pg_ctl}
    # The compiler's flags now name the copy, also for the headers of other libraries.
    for header in "$prefix"/include/*; do
        [[ ! -e $header || -e $root$header ]] || ln -s "$header" "$root$header"
    done
}

# A server that was built against an old C library asks for a header that is now part of locale.h.
supply_xlocale() {
    local headers
    headers=$("$pg_config" --includedir-server)
    if grep -q '^#define HAVE_XLOCALE_H' "$headers/pg_config.h" && ! cc -E - <<<'#include <xlocale.h>' &>/dev/null; then
        echo '#include <locale.h>' >"$headers/xlocale.h"
    fi
}

# Copies the installation of a pg_config, less any pg_approx, and points pgrx at the copy.
# Sets `root`, under which the copy keeps its original paths, `pg_config` and `feature`.
copy_postgres() {
    local bindir directory link
    bindir=$("$1" --bindir)
    root=$(mktemp -d "$scratch/postgres.XXXX")
    while read -r directory; do
        mkdir -p "$root$directory"
        tar -C "$directory" -c --dereference --ignore-failed-read --warning=none \
            --exclude='pg_approx*' --exclude=bitcode --exclude=man . |
            tar -C "$root$directory" -x --no-same-owner
    done < <(installation_directories "$1")
    chmod -R a+rX "$root"
    pg_config=$root$bindir/pg_config
    [[ $("$pg_config" --pkglibdir) == "$root"/* ]] || relocate_copy "$(dirname "$bindir")" "$bindir"
    for directory in --pkglibdir --sharedir --includedir-server; do
        [[ $(realpath "$("$pg_config" "$directory")") == "$root"/* ]] ||
            die "cannot make a private copy of the PostgreSQL of $1"
    done
    supply_xlocale
    feature=pg$(major_version "$1")

    # pgrx regenerates its bindings whenever this path changes, so it gets one that lasts.
    link=$(target_directory)/pg_config/$feature-$("$1" --bindir --version | cksum | cut -d' ' -f1)
    mkdir -p "$(dirname "$link")"
    ln -sfn "$pg_config" "$link"
    export PGRX_PG_CONFIG_PATH=$link
}

# Builds the extension and installs it into the last copy. Takes a cargo profile.
build_extension() {
    say "building pg_approx for $("$pg_config" --version)"
    cargo pgrx install --pg-config "$PGRX_PG_CONFIG_PATH" \
        --no-default-features --features "$feature" --profile "$1"
}

# The extension's files in the last copy, by their paths under `root`.
extension_files() { find "$root" -type f -name 'pg_approx*' -printf '%P\n' | sort; }

# Installs those files under a directory. Further arguments, such as `as_root`, prefix the command.
install_files() {
    local destination=$1 file mode
    shift
    for file in $(extension_files); do
        mode=644
        [[ $file != *.so ]] || mode=755
        # `install` makes a new file, so a running server keeps the library it has mapped.
        "$@" install -D -m "$mode" "$root/$file" "$destination/$file"
    done
}

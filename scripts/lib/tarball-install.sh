#!/bin/sh
# Installs the files beside this script into the PostgreSQL of PG_CONFIG.
set -eu

pg_config=${PG_CONFIG:-pg_config}
here=$(dirname "$0")
version=$("$pg_config" --version)
case $version in
    "PostgreSQL @MAJOR@"*) ;;
    *)
        echo "error: this build is for PostgreSQL @MAJOR@, not $version: set PG_CONFIG" >&2
        exit 1
        ;;
esac

install -v -m 755 "$here"/lib/* "$("$pg_config" --pkglibdir)"
install -v -m 644 "$here"/extension/* "$("$pg_config" --sharedir)/extension"
echo "Next, see \"First query\" in README.md."

#!/bin/sh
# A wrapper around rustc. pgrx-pg-sys uses the bindings that it ships when it is
# built as for docs.rs; other crates would then ask for a nightly compiler.
if [ "${CARGO_CRATE_NAME:-}" = pgrx_pg_sys ]; then
    exec "$@" --cfg docsrs
fi
exec "$@"

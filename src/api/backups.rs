//! The functions behind the table `approx.dump`.

use pgrx::pg_sys::Datum;
use pgrx::prelude::*;

use super::enter;
use crate::pg::backend::role;
use crate::pg::catalog::extension::Extension;
use crate::pg::data::text;
use crate::pg::entry::frame::{Frame, export_functions};
use crate::pg::execution::spi;
use crate::synopsis::{backup, ddl};
use crate::workload;

export_functions! {
    approx_take_dump => take_dump;
}

/// The texts are returned as bytes, because they are in the database's encoding.
#[pg_extern(sql = false)]
#[allow(clippy::type_complexity, reason = "pgrx needs the columns spelt out")]
fn dumped_rows() -> TableIterator<
    'static,
    (
        name!(relation, Vec<u8>),
        name!(synopsis, Option<Vec<u8>>),
        name!(query, Option<Vec<u8>>),
    ),
> {
    let rows: Vec<_> = enter(|| {
        let (extension, dumper) = (Extension::require(), role::current());
        let encode = |part: &str| text::to_server(part).into_bytes();
        extension.run_as_owner(|| {
            let synopses = backup::dump(&extension, dumper).into_iter();
            let queries = workload::catalog::dump(dumper).into_iter();
            (synopses.map(|(table, synopsis)| (encode(&table), Some(encode(&synopsis)), None)))
                .chain(queries.map(|(table, query)| (encode(&table), None, Some(encode(&query)))))
                .collect()
        })
    });
    TableIterator::new(rows)
}

pub(super) fn take_dump(_: &Frame) -> Option<Datum> {
    ddl::handle(|extension, restorer| {
        if spi::number("SELECT count(*) FROM approx.dump", &[]) == 0 {
            return;
        }
        backup::restore(extension, restorer);
        workload::catalog::restore(restorer);
        spi::run("DELETE FROM approx.dump", &[]);
    });
    Some(Datum::null())
}

//! The functions behind the triggers, the event triggers and the views `approx.synopses` and `approx.activity`.

use pgrx::pg_sys::Datum;
use pgrx::{IntoDatum, pg_extern};

use crate::pg::backend::role;
use crate::pg::catalog::extension::{self, Extension};
use crate::pg::catalog::relation;
use crate::pg::data::text;
use crate::pg::entry::call::FunctionCall;
use crate::pg::entry::event::Statement;
use crate::pg::entry::frame::{Frame, export_functions};
use crate::pg::entry::trigger::Firing;
use crate::pg::storage::transaction;
use crate::pg::tree::Node;
use crate::synopsis::health::status::Status;
use crate::synopsis::maintain::prefilter::when_clause;
use crate::synopsis::maintain::writes;
use crate::synopsis::store::outlier_view;
use crate::synopsis::{ddl, upgrade};
use crate::{activity, build, workload};

export_functions! {
    approx_follow_write => follow_write;
    approx_is_drawn => is_drawn;
    approx_is_drawn_support => is_drawn_support;
    approx_count_write => count_write;
    approx_guard_stored_rows => guard_stored_rows;
    approx_follow_ddl => follow_ddl;
    approx_follow_drop => follow_drop;
    approx_follow_restore => follow_restore;
    approx_upgrade_synopses => upgrade_synopses;
    approx_synopsis_status => synopsis_status;
    approx_table_activity => table_activity;
    approx_may_commit => may_commit;
}

/// A trigger returns a null pointer, never an SQL NULL.
const NO_ROW: Option<Datum> = Some(Datum::null());

fn follow_write(frame: &Frame) -> Option<Datum> {
    writes::follow(&Firing::of(frame));
    NO_ROW
}

fn is_drawn(frame: &Frame) -> Option<Datum> {
    frame.with_state(when_clause::is_drawn).into_datum()
}

fn is_drawn_support(frame: &Frame) -> Option<Datum> {
    // SAFETY: the function is declared as a planner support function.
    let call = unsafe { frame.call_to_simplify() };
    let simplified =
        call.and_then(|call| when_clause::pass_columns(call.funcid, call.node().children()));
    Some(simplified.map_or(Datum::null(), Node::into_datum))
}

fn count_write(frame: &Frame) -> Option<Datum> {
    frame.with_state(when_clause::count_write).into_datum()
}

fn guard_stored_rows(frame: &Frame) -> Option<Datum> {
    ddl::before_stored_write(&Firing::of(frame));
    NO_ROW
}

fn follow_ddl(frame: &Frame) -> Option<Datum> {
    let sequel = ddl::on_command(&Statement::of(frame));
    if sequel.alters_dump {
        super::backups::take_dump(frame);
    }
    sequel.rewritten.into_iter().for_each(build::after_rewrite);
    NO_ROW
}

fn follow_drop(frame: &Frame) -> Option<Datum> {
    let gone = ddl::after_drop(&Statement::of(frame));
    if let Some(extension) = Extension::readable() {
        gone.into_iter()
            .for_each(|table| workload::catalog::forget(&extension, table));
    }
    NO_ROW
}

fn upgrade_synopses(_: &Frame) -> Option<Datum> {
    extension::outside_script(|| ddl::handle(|extension, _| upgrade::all(extension)));
    NO_ROW
}

#[pg_extern(sql = false)]
fn unrestricted_rows(table: pgrx::pg_sys::Oid, info: pgrx::pg_sys::FunctionCallInfo) {
    super::enter(|| {
        // SAFETY: `info` is this call's.
        let call = unsafe { FunctionCall::new(info) };
        call.return_rows(|emit| outlier_view::unrestricted_rows(table, emit));
    });
}

#[pg_extern(sql = false)]
fn before_distributing(table: pgrx::pg_sys::Oid) -> pgrx::pg_sys::Oid {
    super::enter(|| ddl::before_distributing(table));
    table
}

fn follow_restore(frame: &Frame) -> Option<Datum> {
    ddl::after_catalog_insert(&Firing::of(frame));
    NO_ROW
}

fn synopsis_status(frame: &Frame) -> Option<Datum> {
    let table = frame.first_argument();
    let status = serde_json::to_string(&Status::of(table?)?).ok()?;
    Some(text::datum(&status))
}

fn table_activity(frame: &Frame) -> Option<Datum> {
    let is_readable = |&table: &_| {
        relation::exists(table) && role::has_privilege(table, pgrx::pg_sys::ACL_SELECT)
    };
    let counts = activity::of_table(frame.first_argument().filter(is_readable)?).into_iter();
    let rows = counts
        .map(|(answer, calls)| serde_json::json!({"reason": answer.reason(), "calls": calls}));
    Some(text::datum(&serde_json::Value::from_iter(rows).to_string()))
}

fn may_commit(_: &Frame) -> Option<Datum> {
    transaction::may_commit().into_datum()
}

//! The functions behind the triggers, the event triggers and the view `approx.synopses`.

use pgrx::IntoDatum;
use pgrx::pg_sys::Datum;

use crate::pg::event::Statement;
use crate::pg::frame::{Frame, export_functions};
use crate::pg::trigger::Firing;
use crate::pg::{text, transaction};
use crate::synopsis::ddl;
use crate::synopsis::health::status::Status;
use crate::synopsis::maintain::{filter, writes};

export_functions! {
    approx_follow_write => follow_write;
    approx_is_drawn => is_drawn;
    approx_follow_ddl => follow_ddl;
    approx_follow_drop => follow_drop;
    approx_follow_restore => follow_restore;
    approx_synopsis_status => synopsis_status;
    approx_may_commit => may_commit;
}

/// A trigger returns a null pointer, never an SQL NULL.
const NO_ROW: Option<Datum> = Some(Datum::null());

fn follow_write(frame: &Frame) -> Option<Datum> {
    writes::follow(&Firing::of(frame));
    NO_ROW
}

fn is_drawn(frame: &Frame) -> Option<Datum> {
    // SAFETY: this is the function's only use of a state.
    unsafe { frame.with_state(filter::is_drawn) }.into_datum()
}

fn follow_ddl(frame: &Frame) -> Option<Datum> {
    ddl::after_command(&Statement::of(frame));
    NO_ROW
}

fn follow_drop(frame: &Frame) -> Option<Datum> {
    ddl::after_drop(&Statement::of(frame));
    NO_ROW
}

fn follow_restore(frame: &Frame) -> Option<Datum> {
    ddl::after_catalog_insert(&Firing::of(frame));
    NO_ROW
}

fn synopsis_status(frame: &Frame) -> Option<Datum> {
    // SAFETY: this is the function's only use of a state.
    let table = unsafe { frame.with_state(|arguments, _: &mut Option<()>| arguments.get(0)) };
    let status = serde_json::to_string(&Status::of(table?)?).ok()?;
    Some(text::datum(&status))
}

fn may_commit(_: &Frame) -> Option<Datum> {
    transaction::may_commit().into_datum()
}

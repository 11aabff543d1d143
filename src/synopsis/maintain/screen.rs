//! Sparing a statement the triggers that would do nothing.
//!
//! Few writes touch a stored row. As a statement starts, our row triggers get a condition
//! that finds this out at the write itself, so the others are neither queued nor read again.
//! For an insert it stands in for [`super::filter`], which the server would parse anew each time.
//!
//! The triggers are right without it. True is always a safe answer, and is given whenever anything is amiss.

use pgrx::pg_sys::Oid;

use super::follower::{Follower, Mode};
use super::judge::Judge;
use super::triggers::{self, Duty, Installed};
use crate::pg::condition::{self, Event};
use crate::pg::heap::Version;
use crate::pg::hooks::executor::{self, Execution};
use crate::pg::trigger::Write;

/// Installs the hook, during `_PG_init`.
pub fn install() {
    executor::add_for_writes(start);
}

fn start(execution: Execution) {
    condition::each_row_trigger(execution, |trigger| {
        if !trigger.name().starts_with(triggers::PREFIX.as_bytes()) {
            return;
        }
        let table = trigger.table();
        let installed = triggers::installed(table);
        if let Some(&ours) = installed.iter().find(|ours| ours.trigger == trigger.oid()) {
            trigger.fire_only_if(screen(ours, table));
        }
    });
}

/// The judge is appointed at the first write, and again if what it knows may have changed.
fn screen(ours: Installed, table: Oid) -> impl FnMut(&Event) -> bool {
    let mut judge: Option<Option<Judge>> = None;
    move |event| {
        judge.take_if(|judge| judge.as_ref().is_some_and(|judge| !judge.is_current()));
        let judge = judge.get_or_insert_with(|| appoint(ours, table));
        judge
            .as_ref()
            .is_none_or(|judge| matters(judge, ours.duty, event))
    }
}

/// `None` if each write must reach the trigger, or cannot be judged twice.
fn appoint(ours: Installed, table: Oid) -> Option<Judge> {
    let follower = Follower::find(ours.synopsis, table)?;
    let Mode::Follow(mapping) = follower.mode() else {
        return None;
    };
    let is_followed = ours.duty == Duty::Insert || mapping.key.is_some();
    (is_followed && mapping.rules.is_repeatable).then(|| Judge::new(&follower, mapping))
}

/// A version from an earlier transaction has held its key until now, so no event for that key
/// is waiting, and its stored row is there already or never was. Later writes have their own events.
#[inline]
fn matters(judge: &Judge, duty: Duty, event: &Event) -> bool {
    match (duty, event.write(judge.mapping.width)) {
        (Duty::Insert, Some(Write::Insert(new))) => judge.draw(&new).is_some(),
        (Duty::Change, Some(Write::Delete(old))) if !Version::of(&old).is_ours => {
            !judge.is_absent(&old, judge.may_be_outlier(&old, false))
        }
        (Duty::Change, Some(Write::Update { old, new })) if !Version::of(&old).is_ours => {
            judge.revise(&old, false, &new).is_none_or(|revision| {
                revision.drawn.is_some() || !judge.is_absent(&new, revision.among_outliers)
            })
        }
        _ => true,
    }
}

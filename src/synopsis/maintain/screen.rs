//! Sparing a statement the triggers that would do nothing.
//!
//! Few writes touch a stored row. As a statement starts, our row triggers get a condition
//! that finds this out at the write itself, so the others are neither queued nor read again.
//! It stands in for [`super::filter`], which the server would parse anew each time.
//!
//! The triggers are right without it. True is always a safe answer, and is given whenever anything is amiss.

use std::rc::Rc;

use pgrx::pg_sys::Oid;

use super::follower::{Follower, Mode};
use super::judge::Judge;
use super::triggers::{self, Duty, Installed};
use crate::pg::condition::{self, Event};
use crate::pg::heap::Version;
use crate::pg::hooks::executor::{self, Execution};
use crate::pg::trigger::Write;
use crate::synopsis::staleness::Tally;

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

/// What becomes of a statement's writes before their trigger is queued.
enum Handling {
    Queue,
    Ignore,
    /// They are not followed, so each adds this to the tally.
    Count(Rc<Follower>, Tally),
    Judge(Judge),
}

/// The handling is chosen at the first write, and again if what the judge knows may have changed.
fn screen(ours: Installed, table: Oid) -> impl FnMut(&Event) -> bool {
    let mut handling = None;
    move |event| {
        handling
            .take_if(|handling| matches!(handling, Handling::Judge(judge) if !judge.is_current()));
        match handling.get_or_insert_with(|| choose(ours, table)) {
            Handling::Queue => true,
            Handling::Ignore => false,
            Handling::Count(follower, tally) => {
                follower.note(*tally);
                false
            }
            Handling::Judge(judge) => matters(judge, ours.duty, event),
        }
    }
}

fn choose(ours: Installed, table: Oid) -> Handling {
    let Some(follower) = Follower::find(ours.synopsis, table) else {
        return Handling::Ignore;
    };
    match follower.mode() {
        Mode::Ignore => Handling::Ignore,
        Mode::Fail(flaw) => Handling::Count(follower.clone(), Tally::flaw(flaw)),
        Mode::Follow(mapping) if ours.duty == Duty::Insert || mapping.key.is_some() => {
            match mapping.rules.is_repeatable {
                true => Handling::Judge(Judge::new(&follower, mapping)),
                false => Handling::Queue,
            }
        }
        Mode::Follow(_) | Mode::Count => Handling::Count(follower.clone(), Tally::rows(1)),
    }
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

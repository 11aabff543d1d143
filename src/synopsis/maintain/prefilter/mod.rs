//! The prefilter, which keeps a trigger from being queued for a write that touches no stored row.
//!
//! When a statement starts, an executor hook gives our row triggers a condition that is checked at each write.
//! It replaces the WHEN clause of [`when_clause`], which the server would parse again for each statement.
//!
//! Maintenance is correct without the prefilter. True means that the trigger fires, and is the answer in any
//! doubt.

pub mod when_clause;

use std::rc::Rc;

use pgrx::pg_sys::Oid;

use super::classifier::WriteClassifier;
use super::state::{Action, MaintenanceState};
use crate::pg::entry::condition::{self, Event};
use crate::pg::entry::trigger::Write;
use crate::pg::hooks::executor::{self, Execution};
use crate::pg::storage::heap::Version;
use crate::synopsis::staleness::{Changes, Invalidation};
use crate::synopsis::triggers::{self, Installed, TriggerKind};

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
            trigger.fire_only_if(condition_for(ours, table));
        }
    });
}

/// What becomes of a statement's writes before their trigger is queued.
enum Handling {
    Queue,
    Ignore,
    /// The writes invalidate the synopsis.
    Fail(Rc<MaintenanceState>, Invalidation),
    /// The writes are counted and not followed. A classifier can still list their values.
    Count(Rc<MaintenanceState>, Option<WriteClassifier>),
    Classify(WriteClassifier),
}

/// The handling is chosen at the first write, and again if what the classifier knows may have changed.
fn condition_for(ours: Installed, table: Oid) -> impl FnMut(&Event) -> bool {
    let mut handling = None;
    move |event| {
        handling
            .take_if(|handling| matches!(handling, Handling::Classify(classifier) | Handling::Count(_, Some(classifier)) if !classifier.is_current()));
        match handling.get_or_insert_with(|| choose(ours, table)) {
            Handling::Queue => true,
            Handling::Ignore => false,
            Handling::Fail(state, cause) => {
                state.note(Changes::invalidation(*cause));
                false
            }
            Handling::Count(state, classifier) => {
                state.note(count(classifier.as_ref(), event));
                false
            }
            Handling::Classify(classifier) => touches_stored_row(classifier, ours.kind, event),
        }
    }
}

fn choose(ours: Installed, table: Oid) -> Handling {
    let Some(state) = MaintenanceState::find(ours.synopsis, table) else {
        return Handling::Ignore;
    };
    match state.action() {
        Action::Ignore => Handling::Ignore,
        Action::Fail(cause) => Handling::Fail(state.clone(), cause),
        Action::Follow(mapping) if ours.kind == TriggerKind::Insert || mapping.key.is_some() => {
            match mapping.rules.is_repeatable {
                true => Handling::Classify(WriteClassifier::new(&state, mapping)),
                false => Handling::Queue,
            }
        }
        Action::Follow(mapping) => {
            Handling::Count(state.clone(), Some(WriteClassifier::new(&state, mapping)))
        }
        Action::Count => Handling::Count(state.clone(), None),
    }
}

fn count(classifier: Option<&WriteClassifier>, event: &Event) -> Changes {
    let classifier = classifier.filter(|classifier| classifier.mapping.rules.is_repeatable);
    match (
        event.write(classifier.map_or(0, |classifier| classifier.mapping.width)),
        classifier,
    ) {
        (Some(Write::Delete(_)), _) => {}
        (Some(Write::Update { new, .. }), Some(classifier)) => classifier.see(&new),
        _ => return Changes::unseen_rows(1),
    }
    Changes::rows(1)
}

/// A version from an earlier transaction can be decided at once: no trigger for its key is waiting, so it
/// either has a stored row now or never had one. For a version that this transaction wrote, the trigger must
/// fire.
#[inline]
fn touches_stored_row(classifier: &WriteClassifier, kind: TriggerKind, event: &Event) -> bool {
    match (kind, event.write(classifier.mapping.width)) {
        (TriggerKind::Insert, Some(Write::Insert(new))) => classifier.draw(&new).is_some(),
        (TriggerKind::Change, Some(Write::Delete(old))) if !Version::of(&old).is_own_write => {
            !classifier.is_absent(&old, classifier.may_be_outlier(&old, false))
        }
        (TriggerKind::Change, Some(Write::Update { old, new }))
            if !Version::of(&old).is_own_write =>
        {
            classifier
                .classify_update(&old, false, &new)
                .is_none_or(|update| {
                    update.drawn.is_some() || !classifier.is_absent(&new, update.among_outliers)
                })
        }
        _ => true,
    }
}

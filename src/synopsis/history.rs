//! What has happened in the upkeep of one build, and how long the background worker then leaves it alone.

use serde::{Deserialize, Serialize};

use super::store::blobs::{Blobs, Kind};
use crate::pg::backend::session;
use crate::settings;

/// A pause doubles at most this often, which makes a minute into about four hours.
const MAX_DOUBLINGS: u32 = 8;

#[derive(Default, Serialize, Deserialize)]
pub struct History {
    /// The last attempt, if it failed.
    pub failure: Option<Failure>,
    /// How many builds in a row, up to this one, were made only to serve new queries.
    pub retunings: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Failure {
    pub message: String,
    pub time: i64,
    /// How many attempts in a row have failed.
    pub count: u32,
}

impl History {
    pub fn read(blobs: &Blobs) -> Self {
        blobs
            .get_value(Kind::Upkeep, 0, None)
            .ok()
            .flatten()
            .unwrap_or_default()
    }

    pub fn save(&self, blobs: &Blobs) {
        blobs.remove(Kind::Upkeep, 0);
        blobs.put_value(Kind::Upkeep, 0, self);
    }

    pub fn note_failure(&mut self, message: String) {
        let count = self.failure.as_ref().map_or(0, |failure| failure.count) + 1;
        self.failure = Some(Failure {
            message,
            time: session::now(),
            count,
        });
    }

    pub fn may_try_again(&self) -> bool {
        self.failure
            .as_ref()
            .is_none_or(|failure| has_paused(failure.time, failure.count))
    }

    pub fn may_retune(&self, built_at: i64) -> bool {
        self.retunings == 0 || has_paused(built_at, self.retunings)
    }
}

fn has_paused(since: i64, doublings: u32) -> bool {
    let interval = i64::from(settings::AUTO_REFRESH_INTERVAL.get()) * 1000;
    session::now() - since >= interval << doublings.min(MAX_DOUBLINGS)
}

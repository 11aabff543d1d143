//! The `approx.*` settings. A change to one makes this session plan again the queries that it bears on.

use pgrx::{GucSetting, PostgresGucEnum};

use crate::pg::backend::guc::{self, watched};

#[derive(PostgresGucEnum, Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    #[name = c"off"]
    Off,
    #[name = c"explicit"]
    Explicit,
    #[name = c"auto"]
    Auto,
}

#[derive(PostgresGucEnum, Debug, Clone, Copy, PartialEq, Eq)]
pub enum OnMiss {
    #[name = c"exact"]
    Exact,
    #[name = c"warn"]
    Warn,
    #[name = c"error"]
    Error,
}

pub static MODE: GucSetting<Mode> = GucSetting::<Mode>::new(Mode::Explicit);
pub static CONFIDENCE: GucSetting<f64> = GucSetting::<f64>::new(0.95);
pub static MIN_SPEEDUP: GucSetting<f64> = GucSetting::<f64>::new(2.0);
pub static MAX_ERROR: GucSetting<f64> = GucSetting::<f64>::new(0.0);
pub static AUTO_MAX_ERROR: GucSetting<f64> = GucSetting::<f64>::new(0.05);
pub static REPORT: GucSetting<bool> = GucSetting::<bool>::new(false);
pub static VECTORIZE: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static ON_MISS: GucSetting<OnMiss> = GucSetting::<OnMiss>::new(OnMiss::Exact);
pub static MAX_STALENESS: GucSetting<f64> = GucSetting::<f64>::new(0.01);
pub static CAPTURE: GucSetting<bool> = GucSetting::<bool>::new(false);
pub static AUTO_REFRESH: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static AUTO_REFRESH_INTERVAL: GucSetting<i32> = GucSetting::<i32>::new(60_000);

pub fn define() {
    guc::define_enum(
        c"approx.mode",
        c"Which aggregates may use a synopsis.",
        watched!(MODE: enum),
    );
    guc::define_real(
        c"approx.confidence",
        c"The confidence level of intervals.",
        watched!(CONFIDENCE: f64),
        (0.01, 0.999_999),
    );
    guc::define_real(
        c"approx.min_speedup",
        c"How many times cheaper a plan on a synopsis must be; 0 uses one wherever possible.",
        watched!(MIN_SPEEDUP: f64),
        (0.0, f64::MAX),
    );
    guc::define_share(
        c"approx.max_error",
        c"The relative error allowed on each estimate, such as 0.05 for 5%; 0 sets no target.",
        watched!(MAX_ERROR: f64),
    );
    guc::define_share(
        c"approx.auto_max_error",
        c"The error target of plain aggregates in auto mode while approx.max_error is 0; 0 sets none.",
        watched!(AUTO_MAX_ERROR: f64),
    );
    guc::define_bool(
        c"approx.report",
        c"Sends a notice with the rows read and the error reached for each estimated answer.",
        watched!(REPORT: bool),
    );
    guc::define_bool(
        c"approx.vectorize",
        c"Lets estimates read the column segments of a synopsis instead of its rows.",
        watched!(VECTORIZE: bool),
    );
    guc::define_enum(
        c"approx.on_miss",
        c"What happens when an estimate misses its error target.",
        watched!(ON_MISS: enum),
    );
    guc::define_real(
        c"approx.max_staleness",
        c"The share of changed rows past which an unmaintained synopsis is not used.",
        watched!(MAX_STALENESS: f64),
        (0.0, f64::MAX),
    );
    guc::define_preloaded_bool(
        c"approx.capture",
        c"Records the aggregate queries that run as workload.",
        watched!(CAPTURE: bool),
    );
    guc::define_flag(
        c"approx.auto_refresh",
        c"Lets the background worker refresh the synopses that need it.",
        &AUTO_REFRESH,
    );
    guc::define_period(
        c"approx.auto_refresh_interval",
        c"The time between two rounds of the background worker.",
        &AUTO_REFRESH_INTERVAL,
        100,
    );
    guc::reserve_prefix(c"approx");
}

//! Declaring settings that cached plans must follow.

use std::ffi::{CStr, c_void};

use pgrx::{GucContext, GucEnum, GucFlags, GucRegistry, GucSetting, pg_guard, pg_sys};

use crate::pg::report::Report;
use crate::pg::shared_memory;

pub fn define_planning_enum<T: GucEnum>(
    name: &'static CStr,
    help: &'static CStr,
    setting: &'static GucSetting<T>,
) {
    let (context, flags) = (GucContext::Userset, GucFlags::default());
    // SAFETY: the hook is guarded.
    unsafe {
        GucRegistry::define_enum_guc_with_hooks(
            name,
            help,
            c"",
            setting,
            context,
            flags,
            None,
            Some(replan_int),
            None,
        );
    }
}

pub fn define_planning_real(
    name: &'static CStr,
    help: &'static CStr,
    setting: &'static GucSetting<f64>,
    range: (f64, f64),
) {
    define_real(name, help, setting, range, None);
}

/// A share of 0 or more. A value that looks like a percentage gives a warning.
pub fn define_planning_share(
    name: &'static CStr,
    help: &'static CStr,
    setting: &'static GucSetting<f64>,
) {
    define_real(name, help, setting, (0.0, f64::MAX), Some(check_share));
}

fn define_real(
    name: &'static CStr,
    help: &'static CStr,
    setting: &'static GucSetting<f64>,
    (least, most): (f64, f64),
    check: pg_sys::GucRealCheckHook,
) {
    let (context, flags) = (GucContext::Userset, GucFlags::default());
    GucRegistry::define_float_guc_with_hooks(
        name,
        help,
        c"",
        setting,
        least,
        most,
        context,
        flags,
        check,
        Some(replan_real),
        None,
    );
}

/// Turning it on gives a warning unless the library was preloaded.
pub fn define_preloaded_bool(
    name: &'static CStr,
    help: &'static CStr,
    setting: &'static GucSetting<bool>,
) {
    let (context, flags) = (GucContext::Userset, GucFlags::default());
    // SAFETY: the hooks are guarded.
    unsafe {
        GucRegistry::define_bool_guc_with_hooks(
            name,
            help,
            c"",
            setting,
            context,
            flags,
            Some(check_preloaded),
            Some(replan_bool),
            None,
        );
    }
}

/// Makes a misspelt setting under `prefix` an error.
pub fn reserve_prefix(prefix: &'static CStr) {
    // SAFETY: the name is terminated.
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) };
}

fn replan() {
    // SAFETY: only marks this session's cached plans as invalid.
    unsafe { pg_sys::ResetPlanCache() };
}

#[pg_guard]
unsafe extern "C-unwind" fn check_preloaded(
    value: *mut bool,
    _extra: *mut *mut c_void,
    _source: pg_sys::GucSource::Type,
) -> bool {
    // SAFETY: the server passes the new value. A worker only copies its leader's settings.
    let asked = unsafe {
        *value
            && !pg_sys::process_shared_preload_libraries_in_progress
            && pg_sys::ParallelWorkerNumber < 0
    };
    if asked && shared_memory::words().is_none() {
        Report::remark("approx.capture has no effect because pg_approx is not preloaded")
            .hint("Add pg_approx to shared_preload_libraries and restart the server, or use approx.add_workload.")
            .warning();
    }
    true
}

#[pg_guard]
unsafe extern "C-unwind" fn check_share(
    value: *mut f64,
    _extra: *mut *mut c_void,
    source: pg_sys::GucSource::Type,
) -> bool {
    // SAFETY: as in `check_preloaded`.
    let (value, is_leader) = unsafe { (*value, pg_sys::ParallelWorkerNumber < 0) };
    if is_leader && source >= pg_sys::GucSource::PGC_S_TEST && value > 1.0 && value < 100.0 {
        Report::remark(format!(
            "this setting is a share, so {value} means {}%",
            value * 100.0
        ))
        .hint(format!("For {value}%, set it to {}.", value / 100.0))
        .warning();
    }
    true
}

#[pg_guard]
extern "C-unwind" fn replan_int(_value: i32, _extra: *mut c_void) {
    replan();
}

#[pg_guard]
extern "C-unwind" fn replan_real(_value: f64, _extra: *mut c_void) {
    replan();
}

#[pg_guard]
extern "C-unwind" fn replan_bool(_value: bool, _extra: *mut c_void) {
    replan();
}

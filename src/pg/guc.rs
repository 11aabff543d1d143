//! Declaring settings that cached plans must follow.

use std::ffi::{CStr, c_void};

use pgrx::{GucContext, GucEnum, GucFlags, GucRegistry, GucSetting, pg_guard, pg_sys};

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
    (least, most): (f64, f64),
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
        None,
        Some(replan_real),
        None,
    );
}

pub fn define_planning_bool(
    name: &'static CStr,
    help: &'static CStr,
    setting: &'static GucSetting<bool>,
) {
    let (context, flags) = (GucContext::Userset, GucFlags::default());
    // SAFETY: the hook is guarded.
    unsafe {
        GucRegistry::define_bool_guc_with_hooks(
            name,
            help,
            c"",
            setting,
            context,
            flags,
            None,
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

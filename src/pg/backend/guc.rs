//! Defining settings whose changes invalidate cached plans.

use std::ffi::{CStr, c_void};

use pgrx::{GucContext, GucEnum, GucFlags, GucRegistry, GucSetting, pg_guard, pg_sys};

use crate::pg::backend::shared_memory;
use crate::pg::error::report::Report;

/// A setting, and the hook that the server calls before it assigns a new value of type `V`.
pub struct Watched<T: pgrx::GucValue + 'static, V> {
    pub setting: &'static GucSetting<T>,
    pub on_assign: unsafe extern "C-unwind" fn(V, *mut c_void),
}

/// Makes a [`Watched`] of a static setting. A change of its value invalidates the plans that depend on
/// our settings. An unchanged value does not: the server also assigns those, as for a function with `SET`.
macro_rules! watched {
    ($setting:ident: $value:ty, $is_same:expr) => {{
        #[pgrx::pg_guard]
        extern "C-unwind" fn on_assign(new: $value, _extra: *mut std::ffi::c_void) {
            if !$is_same(&$setting.get(), &new) {
                $crate::pg::tree::invalidate_dependent_plans();
            }
        }
        $crate::pg::backend::guc::Watched { setting: &$setting, on_assign }
    }};
    ($setting:ident: enum) => {
        watched!($setting: i32, $crate::pg::backend::guc::has_ordinal)
    };
    ($setting:ident: $value:ty) => {
        watched!($setting: $value, PartialEq::eq)
    };
}
pub(crate) use watched;

pub fn has_ordinal(value: &impl GucEnum, ordinal: &i32) -> bool {
    value.to_ordinal() == *ordinal
}

/// Clients are told of each change, so that a connection pooler can track the setting.
const REPORTED: GucFlags = GucFlags::from_bits_retain(pg_sys::GUC_REPORT as i32);

pub fn define_enum<T: GucEnum>(name: &'static CStr, help: &'static CStr, watched: Watched<T, i32>) {
    let (context, flags) = (GucContext::Userset, REPORTED);
    // SAFETY: the hook is guarded.
    unsafe {
        GucRegistry::define_enum_guc_with_hooks(
            name,
            help,
            c"",
            watched.setting,
            context,
            flags,
            None,
            Some(watched.on_assign),
            None,
        );
    }
}

pub fn define_real(
    name: &'static CStr,
    help: &'static CStr,
    watched: Watched<f64, f64>,
    range: (f64, f64),
) {
    define_checked_real(name, help, watched, range, None);
}

/// Defines a setting that is a fraction, 0 or more. A value that looks like a percentage gives a warning.
pub fn define_share(name: &'static CStr, help: &'static CStr, watched: Watched<f64, f64>) {
    define_checked_real(name, help, watched, (0.0, f64::MAX), Some(check_share));
}

fn define_checked_real(
    name: &'static CStr,
    help: &'static CStr,
    watched: Watched<f64, f64>,
    (least, most): (f64, f64),
    check: pg_sys::GucRealCheckHook,
) {
    let (context, flags) = (GucContext::Userset, REPORTED);
    GucRegistry::define_float_guc_with_hooks(
        name,
        help,
        c"",
        watched.setting,
        least,
        most,
        context,
        flags,
        check,
        Some(watched.on_assign),
        None,
    );
}

/// Defines a boolean setting. Turning it on gives a warning unless the library was preloaded.
pub fn define_preloaded_bool(
    name: &'static CStr,
    help: &'static CStr,
    watched: Watched<bool, bool>,
) {
    define_checked_bool(name, help, watched, Some(check_preloaded));
}

pub fn define_bool(name: &'static CStr, help: &'static CStr, watched: Watched<bool, bool>) {
    define_checked_bool(name, help, watched, None);
}

fn define_checked_bool(
    name: &'static CStr,
    help: &'static CStr,
    watched: Watched<bool, bool>,
    check: pg_sys::GucBoolCheckHook,
) {
    let (context, flags) = (GucContext::Userset, GucFlags::default());
    // SAFETY: the hooks are guarded.
    unsafe {
        GucRegistry::define_bool_guc_with_hooks(
            name,
            help,
            c"",
            watched.setting,
            context,
            flags,
            check,
            Some(watched.on_assign),
            None,
        );
    }
}

/// Defines a boolean setting that no plan depends on.
pub fn define_flag(name: &'static CStr, help: &'static CStr, setting: &'static GucSetting<bool>) {
    GucRegistry::define_bool_guc(
        name,
        help,
        c"",
        setting,
        GucContext::Userset,
        GucFlags::default(),
    );
}

/// Defines a time in milliseconds that holds for the whole server.
pub fn define_period(
    name: &'static CStr,
    help: &'static CStr,
    setting: &'static GucSetting<i32>,
    least: i32,
) {
    GucRegistry::define_int_guc(
        name,
        help,
        c"",
        setting,
        least,
        i32::MAX,
        GucContext::Sighup,
        GucFlags::UNIT_MS,
    );
}

/// Makes a misspelt setting under `prefix` an error.
pub fn reserve_prefix(prefix: &'static CStr) {
    // SAFETY: the name is terminated.
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) };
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
    if asked && !shared_memory::is_preloaded() {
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

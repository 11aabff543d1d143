//! Background workers: starting and watching one, and what one does in place of a client.

use std::time::Duration;

use pgrx::bgworkers::{BackgroundWorkerBuilder, BackgroundWorkerStatus, DynamicBackgroundWorker};
use pgrx::pg_sys::{self, Oid};

use super::{compat_signal, session};
use crate::pg::storage::snapshot::Snapshot;

/// How long after a failure the postmaster starts a registered worker again.
const RESTART_AFTER: Duration = Duration::from_secs(10);

/// Exports each `fn(Oid)` under a C symbol, as the body of a worker. Its argument is the worker's database.
macro_rules! export_workers {
    ($($symbol:ident => $function:path;)*) => {$(
        #[pgrx::pg_guard]
        #[unsafe(no_mangle)]
        pub extern "C-unwind" fn $symbol(database: pgrx::pg_sys::Datum) {
            let database = pgrx::pg_sys::Oid::from(database.value() as u32);
            $crate::pg::backend::worker::connect(database);
            $function(database);
        }
    )*};
}
pub(crate) use export_workers;

/// It starts once the server takes writes, so never on a standby.
fn describe(name: &str, symbol: &str, database: Oid) -> BackgroundWorkerBuilder {
    BackgroundWorkerBuilder::new(name)
        .set_library("pg_approx")
        .set_function(symbol)
        .set_argument(Some(database.into()))
        .enable_spi_access()
}

/// Asks for a worker without a database that runs as long as the server, while the library is preloaded.
pub fn register(name: &str, symbol: &str) {
    // SAFETY: reads two flags.
    if unsafe { pg_sys::process_shared_preload_libraries_in_progress && !pg_sys::IsBinaryUpgrade } {
        describe(name, symbol, Oid::INVALID)
            .set_restart_time(Some(RESTART_AFTER))
            .load();
    }
}

/// Connects this worker as a superuser. Without a database it can read only the shared catalogs.
pub fn connect(database: Oid) {
    compat_signal::handle_like_a_session();
    // SAFETY: the first steps of every worker. The setting overrides one of the database's.
    unsafe {
        pg_sys::BackgroundWorkerUnblockSignals();
        pg_sys::BackgroundWorkerInitializeConnectionByOid(database, Oid::INVALID, 0);
        pg_sys::SetConfigOption(
            c"default_transaction_isolation".as_ptr(),
            c"read committed".as_ptr(),
            pg_sys::GucContext::PGC_SUSET,
            pg_sys::GucSource::PGC_S_OVERRIDE,
        );
    }
}

/// Runs `work` in a transaction of its own. An error ends the worker.
pub fn transaction<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: a connected worker is outside any transaction here.
    unsafe {
        pg_sys::SetCurrentStatementStartTimestamp();
        pg_sys::StartTransactionCommand();
        // The first snapshot of a transaction must be taken in this way.
        pg_sys::GetTransactionSnapshot();
        let result = Snapshot::active().apply(work);
        pg_sys::CommitTransactionCommand();
        pg_sys::pgstat_report_stat(true);
        pg_sys::pgstat_report_activity(pg_sys::BackendState::STATE_IDLE, std::ptr::null());
        result
    }
}

/// Waits for at most `time`, or until a signal comes, and then reads the configuration if that has changed.
pub fn wait(time: Duration) {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    // SAFETY: the main loop of every worker. A signal handler sets the flag.
    unsafe {
        let milliseconds = time.as_millis().min(i32::MAX as u128) as _;
        pg_sys::WaitLatch(
            pg_sys::MyLatch,
            events as i32,
            milliseconds,
            pg_sys::PG_WAIT_EXTENSION,
        );
        pg_sys::ResetLatch(pg_sys::MyLatch);
        pgrx::check_for_interrupts!();
        if (&raw const pg_sys::ConfigReloadPending).read_volatile() != 0 {
            (&raw mut pg_sys::ConfigReloadPending).write_volatile(0);
            pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP);
        }
    }
}

/// The databases that take connections and are not templates. Call it in a transaction.
pub fn databases() -> Vec<Oid> {
    /// The connection limit of a database whose drop was interrupted.
    const INVALID: i32 = -2;
    let (mut databases, lock) = (Vec::new(), pg_sys::AccessShareLock as i32);
    // SAFETY: the scan of autovacuum's launcher, which reads no other catalog. Each row is read before the next.
    unsafe {
        let catalog = pg_sys::table_open(pg_sys::DatabaseRelationId, lock);
        let scan = pg_sys::table_beginscan_catalog(catalog, 0, std::ptr::null_mut());
        let next = || {
            Some(pg_sys::heap_getnext(
                scan,
                pg_sys::ScanDirection::ForwardScanDirection,
            ))
            .filter(|row| !row.is_null())
        };
        for row in std::iter::from_fn(next) {
            let database: &pg_sys::FormData_pg_database = &*pg_sys::heap_tuple_get_struct(row);
            if database.datallowconn && !database.datistemplate && database.datconnlimit != INVALID
            {
                databases.push(database.oid);
            }
        }
        pg_sys::heap_endscan(scan);
        pg_sys::table_close(catalog, lock);
    }
    databases
}

/// Runs a worker in `database` to its end, or stops it once `should_stop` holds for its process id.
/// That is asked at intervals of `poll`. False if the server has no room for another worker.
pub fn run_in(
    database: Oid,
    name: &str,
    symbol: &str,
    poll: Duration,
    should_stop: impl Fn(i32) -> bool,
) -> bool {
    let watch = |worker: DynamicBackgroundWorker| loop {
        wait(poll);
        match worker.pid() {
            Ok(pid) if session::in_scratch_memory(|| should_stop(pid)) => {
                // It fails only if the postmaster has died, which the next wait notices.
                let _ = worker.terminate().wait_for_shutdown();
                break;
            }
            Ok(_) | Err(BackgroundWorkerStatus::NotYetStarted) => {}
            Err(_) => break,
        }
    };
    // SAFETY: set when the process starts.
    let request = describe(name, symbol, database).set_notify_pid(unsafe { pg_sys::MyProcPid });
    session::in_scratch_memory(|| request.load_dynamic().map(watch).is_ok())
}

//! Synopses and workloads outlive a new PostgreSQL and a new pg_approx.

use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{env, fs};

use pg_approx_client_tests::{Cluster, Database, Installation, output_of};

use crate::{files, surface};

const RELEASES: &str = "tests/fixtures/releases";
const TOTAL: &str = "SELECT approx_sum(amount)::float8 FROM shop.orders";
const ESTIMATES: &str =
    "SELECT region, approx_sum_ci(amount) FROM shop.orders GROUP BY 1 ORDER BY 1";

/// Fills a database with a table that has a maintained synopsis and a workload.
fn populate(database: &Database) {
    database.psql(&files::read("tests/fixtures/upgrade.sql"));
}

/// Checks that what [`populate`] made answers, follows writes, refreshes and drops.
fn assert_in_working_order(database: &Database) {
    let mut session = database.connect();
    session.run("ANALYZE; SET approx.min_speedup = 0");
    assert_eq!(session.text("SELECT count(*) FROM approx.workload"), "2");
    session.assert_approximated(TOTAL);
    let exact: f64 = session.value("SELECT sum(amount)::float8 FROM shop.orders");
    let estimate: f64 = session.value(TOTAL);
    assert!((estimate / exact - 1.0).abs() < 0.1, "{estimate} {exact}");

    session.run("INSERT INTO shop.orders VALUES (-1, 'north', 1e9)");
    session.assert_approximated(TOTAL);
    let growth = session.value::<f64>(TOTAL) - estimate;
    assert!((growth - 1e9).abs() < 1.0, "an outlier added {growth}");

    session.run("DELETE FROM shop.orders WHERE id = -1");
    session.run("SELECT approx.add_workload('SELECT count(*) FROM shop.orders')");
    session.run("SELECT approx.refresh_synopsis('shop.orders', seed => 2)");
    session.assert_approximated(TOTAL);
    let refreshed: f64 = session.value(TOTAL);
    assert!((refreshed / exact - 1.0).abs() < 0.1, "{refreshed} {exact}");

    session.run("SELECT approx.drop_synopsis('shop.orders'); DELETE FROM shop.orders");
    let left = "SELECT relname FROM pg_class WHERE relnamespace = 'shop'::regnamespace ORDER BY 1";
    assert_eq!(session.text(left), "orders\norders_pkey");
}

fn estimates(database: &Database) -> String {
    let mut session = database.connect();
    session.run("SET approx.min_speedup = 0");
    session.assert_approximated(ESTIMATES);
    session.text(ESTIMATES)
}

/// From the PostgreSQL that `UPGRADE_FROM` names, else from the same version.
#[test]
fn pg_upgrade_keeps_synopses_and_workloads() {
    let source = env::var_os("UPGRADE_FROM").filter(|path| !path.is_empty());
    let source = source.map_or_else(Installation::from_env, Installation::at);
    let old = Cluster::builder().installation(source).start();
    let database = old.database();
    populate(&database);
    let before = estimates(&database);
    let new = Cluster::builder().create();
    if old.installation().major_version() != new.installation().major_version() {
        // 15.20 marks every column with an option that 18.6 predates, and on which
        // its pg_upgrade fails for any table, with or without this extension.
        database.connect().run(
            "UPDATE pg_attribute SET attoptions = NULL WHERE attoptions::text ^@ '{pg_attver='",
        );
    }
    old.stop();

    output_of(
        new.server_tool("pg_upgrade")
            .args(["--no-sync", "--old-bindir"])
            .arg(old.installation().config("--bindir"))
            .env("PGDATAOLD", old.data_directory())
            .env("PGDATANEW", new.data_directory()),
    );
    new.resume();
    let database = new.existing_database(database.name());
    assert_eq!(estimates(&database), before);
    assert_in_working_order(&database);
}

fn current_version() -> String {
    Cluster::shared()
        .connect()
        .text("SELECT default_version FROM pg_available_extensions WHERE name = 'pg_approx'")
}

fn extension_file(name: &str) -> PathBuf {
    PathBuf::from(Installation::from_env().config("--sharedir")).join(format!("extension/{name}"))
}

#[test]
fn a_dump_from_each_release_restores() {
    if files::updating() {
        let database = Database::fresh();
        populate(&database);
        let mut dump = database.dump();
        // Random in each dump, and unknown to an older psql.
        dump = (dump.split_inclusive('\n'))
            .filter(|line| !line.starts_with("\\restrict") && !line.starts_with("\\unrestrict"))
            .collect();
        files::write(&format!("{RELEASES}/{}.dump.sql", current_version()), &dump);
    }
    for release in files::names_in(RELEASES, ".dump.sql") {
        let database = Cluster::shared().empty_database("");
        database.psql(&files::read(&format!("{RELEASES}/{release}.dump.sql")));
        assert_in_working_order(&database);
    }
}

/// A release's install script, offered to the server under its own version unless the build supplies that.
struct KeptRelease {
    script: Option<PathBuf>,
    _turn: MutexGuard<'static, ()>,
}

impl KeptRelease {
    fn offer(release: &str) -> Self {
        static TURNS: Mutex<()> = Mutex::new(());
        let _turn = TURNS.lock().unwrap_or_else(PoisonError::into_inner);
        let script = Some(extension_file(&format!("pg_approx--{release}.sql")))
            .filter(|path| !path.exists());
        for path in script.iter() {
            let kept = files::read(&format!("{RELEASES}/{release}.install.sql"));
            fs::write(path, kept).expect("the installation under test is writable");
        }
        Self { script, _turn }
    }

    /// A new database with the extension in that version.
    fn database(release: &str) -> Database {
        let _kept = Self::offer(release);
        let database = Cluster::shared().empty_database("");
        database
            .connect()
            .run(&format!("CREATE EXTENSION pg_approx VERSION '{release}'"));
        database
    }
}

impl Drop for KeptRelease {
    fn drop(&mut self) {
        if let Some(script) = &self.script {
            let _ = fs::remove_file(script);
        }
    }
}

#[test]
fn each_release_updates_to_what_a_fresh_install_gives() {
    if files::updating() {
        let version = current_version();
        let script = fs::read_to_string(extension_file(&format!("pg_approx--{version}.sql")));
        let kept = format!("{RELEASES}/{version}.install.sql");
        files::write(&kept, &script.unwrap());
    }
    let fresh = surface::signatures(&Database::fresh());
    for release in files::names_in(RELEASES, ".install.sql") {
        let database = KeptRelease::database(&release);
        database.connect().run("ALTER EXTENSION pg_approx UPDATE");
        surface::assert_same(
            &fresh,
            &surface::signatures(&database),
            "Add an upgrade script or, before a release, run scripts/update-fixtures.",
        );
        populate(&database);
        assert_in_working_order(&database);
    }
}

/// Checks that the stored rows of a table with row security are hidden, that nothing depends on the table, and that it can be dumped.
fn assert_protected(database: &Database) {
    let member = database.create_role("member");
    let mut session = database.connect();
    session.run(&format!("GRANT pg_read_all_data TO {member}"));
    for part in ["synopsis", "stored", "outliers"] {
        assert_eq!(
            database
                .connect_as(&member)
                .text(&format!("SELECT count(*) FROM shop.orders_{part}")),
            "0"
        );
    }
    session.run("BEGIN; DROP TABLE shop.orders; ROLLBACK");
    let copy = database.cluster().empty_database("");
    copy.psql(&database.dump());
    assert_in_working_order(&copy);
}

const STORED: &str = "SELECT * FROM shop.orders_stored ORDER BY id";
const FORCE: &str = "ALTER TABLE shop.orders ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;";

#[test]
fn a_database_of_the_first_release_follows_writes_and_is_updated_with_its_rows() {
    let dump = files::read(&format!("{RELEASES}/0.1.0.dump.sql"));
    let database = KeptRelease::database("0.1.0");
    database.psql(&dump);
    let mut session = database.connect();
    session.run(&format!(
        "INSERT INTO shop.orders VALUES (-5, 'east', 5e4); DELETE FROM shop.orders WHERE id = 1001;
         ALTER TABLE shop.orders RENAME region TO area; ALTER TABLE shop.orders ADD note text; {FORCE}"
    ));
    assert_eq!(
        session.value::<f64>(TOTAL),
        session.value::<f64>("SELECT sum(amount)::float8 FROM shop.orders")
    );
    let stored = session.rows("SELECT *, NULL FROM shop.orders_stored ORDER BY id");
    assert_eq!(stored[0][2..5], ["-5", "east", "50000"]);

    session.notices();
    session.run("ALTER EXTENSION pg_approx UPDATE");
    assert_eq!(session.notices(), [""; 0]);
    assert_eq!(session.rows(STORED), stored);
    session.run("ALTER TABLE shop.orders RENAME area TO region");
    assert_protected(&database);
    assert_in_working_order(&database);
}

#[test]
fn the_update_keeps_the_privileges_on_a_function_that_it_replaces() {
    let database = KeptRelease::database("0.1.0");
    let (mut session, builder) = (database.connect(), database.create_role("builder"));
    session.run(&format!(
        "REVOKE ALL ON FUNCTION approx.create_synopsis FROM PUBLIC; GRANT EXECUTE ON FUNCTION approx.create_synopsis TO {builder}"
    ));
    let privileges = "SELECT proacl FROM pg_proc WHERE oid = 'approx.create_synopsis'::regproc";
    let before = session.text(privileges);
    session.run("ALTER EXTENSION pg_approx UPDATE");
    assert_eq!(session.text(privileges), before);
    assert!(
        database
            .dump()
            .contains(&format!("if_not_exists boolean) TO {builder};"))
    );
}

#[test]
fn the_update_disables_triggers_that_would_run_as_an_owner() {
    let database = KeptRelease::database("0.1.0");
    database.psql(&files::read(&format!("{RELEASES}/0.1.0.dump.sql")));
    let mut session = database.connect();
    for table in ["shop.orders_sample", "approx.workload_catalog"] {
        session.run(&format!(
            "CREATE TRIGGER mine AFTER INSERT OR DELETE ON {table} EXECUTE FUNCTION suppress_redundant_updates_trigger()"
        ));
    }
    session.run("ALTER EXTENSION pg_approx UPDATE");
    assert_eq!(
        session
            .notices()
            .join("\n")
            .matches("disabled trigger mine")
            .count(),
        2
    );
    assert_in_working_order(&database);
}

#[test]
fn a_dump_of_the_first_release_is_upgraded_as_it_is_restored() {
    let database = Cluster::shared().empty_database("");
    let owner = database.create_role("owner");
    let dump = files::read(&format!("{RELEASES}/0.1.0.dump.sql"))
        .replace("OWNER TO postgres", &format!("OWNER TO {owner}"));
    let dump = dump.replace(
        "REFRESH MATERIALIZED",
        &format!("{FORCE} REFRESH MATERIALIZED"),
    );
    database.psql(&format!("BEGIN; {dump} COMMIT;"));
    assert_eq!(
        database.connect().rows(STORED).len(),
        dump.lines()
            .filter(|line| line.split('\t').count() == 5)
            .count()
    );
    assert_protected(&database);
    assert_in_working_order(&database);
}

#[test]
fn a_catalog_of_another_version_is_named_and_harms_nothing() {
    let database = Database::fresh();
    populate(&database);
    database
        .connect()
        .run("UPDATE pg_extension SET extversion = '0.0.9' WHERE extname = 'pg_approx'");

    let mut session = database.connect();
    for call in [
        "SELECT approx.refresh_synopsis('shop.orders')",
        "SELECT approx.drop_synopsis('shop.orders')",
        "SELECT approx.add_workload('SELECT count(*) FROM shop.orders')",
    ] {
        let error = session.error(call);
        assert_eq!(
            error.message(),
            "the pg_approx library and catalog are of different versions"
        );
        assert!(error.detail().unwrap().contains("0.0.9"));
        assert!(error.hint().unwrap().contains("ALTER EXTENSION"));
    }

    session.run("SET approx.min_speedup = 0");
    session.run("INSERT INTO shop.orders VALUES (-1, 'north', 1e9)");
    session.notices();
    let exact: f64 = session.value("SELECT sum(amount)::float8 FROM shop.orders");
    assert_eq!(session.value::<f64>(TOTAL), exact);
    let notices = session.notices().join("\n");
    assert!(notices.contains("version"), "{notices}");
}

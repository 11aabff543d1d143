//! The install script: the hand-written SQL files, in the order they run.

use pgrx::extension_sql_file;

extension_sql_file!("../../sql/catalog.sql", name = "catalog", bootstrap);
extension_sql_file!("../../sql/aggregates.sql", name = "aggregates");
extension_sql_file!(
    "../../sql/statistics.sql",
    name = "statistics",
    requires = ["aggregates"]
);
extension_sql_file!("../../sql/synopsis.sql", name = "synopsis");
extension_sql_file!("../../sql/checking.sql", name = "checking");
extension_sql_file!("../../sql/workload.sql", name = "workload");
extension_sql_file!("../../sql/maintenance.sql", name = "maintenance");
extension_sql_file!("../../sql/backups.sql", name = "backups", finalize);

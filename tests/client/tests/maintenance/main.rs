//! A synopsis in a living database: writes, DDL, backups, replicas and crashes.

mod backups;
mod ddl;
mod dumps;
mod estimates;
mod executions;
mod owners;
mod partitions;
mod privileges;
mod replicas;
mod screening;
mod side_effects;
mod staleness;
mod stress;
mod support;
mod writes;

//! A synopsis in a living database: writes, DDL, backups, replicas and crashes.

mod backups;
mod ddl;
mod estimates;
mod owners;
mod partitions;
mod replicas;
mod screening;
mod staleness;
mod stress;
mod support;
mod writes;

//! A synopsis in a living database: writes, DDL, backups, replicas and crashes.

mod activity;
mod backups;
mod concurrent;
mod ddl;
mod dumps;
mod estimates;
mod executions;
mod migrations;
mod owners;
mod partitions;
mod privileges;
mod replicas;
mod screening;
mod side_effects;
mod staleness;
mod stress;
mod support;
mod worker;
mod writes;

//! Queries on a table that are answered from its synopsis.

mod auto;
mod auto_target;
mod caching;
mod checking;
mod dashboards;
mod generated;
mod generator;
mod loading;
mod neighbours;
mod nested;
mod payoff;
mod privileges;
mod shapes;
mod star;
mod target;
mod tpch;

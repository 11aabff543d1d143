//! The SQL-callable functions. They check arguments and call inward.

mod schema;

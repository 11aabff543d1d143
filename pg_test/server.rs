//! The server that `cargo pgrx test` starts.

#[pgrx::pg_schema]
mod tests {
    use pgrx::prelude::*;

    /// The test server trusts every connection, so it must not be reachable from other machines.
    #[pg_test]
    fn the_test_server_listens_on_loopback_only() {
        let addresses = Spi::get_one::<String>("SELECT current_setting('listen_addresses')");
        assert_eq!(addresses, Ok(Some("localhost".to_owned())));
    }
}

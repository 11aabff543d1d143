//! Names for the relations and columns that we create, and their privileges.

use pgrx::pg_sys::{self, Oid};

use crate::pg::catalog::relation::{self, Table};
use crate::pg::data::text;
use crate::pg::execution::spi::{self, Arg};

const MAX_NAME_BYTES: usize = pg_sys::NAMEDATALEN as usize - 1;

/// `stem` and `suffix`, with the stem shortened to fit and a number added until the name is free.
pub fn fit(stem: &str, suffix: &str, taken: impl Fn(&str) -> bool) -> String {
    let with_number = |number: u32| {
        let ending = if number == 0 {
            suffix.to_owned()
        } else {
            format!("{suffix}_{number}")
        };
        text::clip(stem, MAX_NAME_BYTES - ending.len()) + &ending
    };
    let mut number = 0;
    while taken(&with_number(number)) {
        number += 1;
    }
    with_number(number)
}

/// A name that no relation or type has in the schema of `table`.
pub fn beside(table: &Table, suffix: &str) -> String {
    fit(&table.name, suffix, |name| {
        let sql = "SELECT FROM pg_type WHERE typnamespace = $1 AND typname = $2::name";
        relation::lookup(table.namespace, name).is_some()
            || !spi::query(sql, &[Arg::of(table.namespace), Arg::text(name)], |_| ()).is_empty()
    })
}

/// Takes back what default privileges granted on a new relation, and gives its owner the usual ones.
pub fn make_private(relation: Oid) {
    let grantees = spi::query(
        "SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END, \
                grantee = relowner \
         FROM pg_class, aclexplode(relacl) WHERE oid = $1",
        &[Arg::of(relation)],
        |row| {
            (
                row.text(0).unwrap_or_default(),
                row.get::<bool>(1) == Some(true),
            )
        },
    );
    let name = relation::sql_name(relation);
    for (grantee, is_owner) in grantees {
        let change = if is_owner {
            format!("GRANT ALL ON {name} TO")
        } else {
            format!("REVOKE ALL ON {name} FROM")
        };
        spi::run(&format!("{change} {grantee}"), &[]);
    }
}

//! Names for the relations and columns that we create, and their privileges.

use pgrx::pg_sys::{self, Oid};

use crate::pg::catalog::relation;
use crate::pg::data::text;
use crate::pg::execution::spi::{self, Arg};

const MAX_NAME_BYTES: usize = pg_sys::NAMEDATALEN as usize - 1;

/// `stem` and `suffix`, with the stem shortened to fit and a number added until the name is free.
pub fn fit(stem: &str, suffix: &str, taken: impl Fn(&str) -> bool) -> String {
    let mut names = (0..).map(|number| numbered(stem, suffix, number));
    names
        .find(|name| !taken(name))
        .expect("the numbers do not end")
}

/// Whether [`fit`] can make `name` of `stem` and `suffix`.
pub fn is_made_of(name: &str, stem: &str, suffix: &str) -> bool {
    let number = name
        .rsplit_once('_')
        .and_then(|(_, digits)| digits.parse().ok());
    name == numbered(stem, suffix, number.unwrap_or(0))
}

fn numbered(stem: &str, suffix: &str, number: u32) -> String {
    let ending = match number {
        0 => suffix.to_owned(),
        _ => format!("{suffix}_{number}"),
    };
    text::clip(stem, MAX_NAME_BYTES - ending.len()) + &ending
}

/// A name that no relation or type has in `schema`.
pub fn free_in(schema: Oid, stem: &str, suffix: &str) -> String {
    fit(stem, suffix, |name| {
        let sql = "SELECT FROM pg_type WHERE typnamespace = $1 AND typname = $2::name";
        relation::lookup(schema, name).is_some()
            || !spi::query(sql, &[Arg::of(schema), Arg::text(name)], |_| ()).is_empty()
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

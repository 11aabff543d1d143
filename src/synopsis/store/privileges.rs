//! Who may read the stored rows directly.
//!
//! A dump needs SELECT on every table, so the roles that may read the table when its synopsis is
//! created may read the stored rows too, until they lose that right. Where row security or a user mapping can
//! hide rows of the table, the stored rows get row security without any policy, which no grant overrides.

use pgrx::pg_sys::Oid;

use super::parts::Parts;
use super::relations::alter;
use super::{outlier_view, run};
use crate::pg::catalog::{relation, statistics};
use crate::pg::execution::spi::{self, Arg};
use crate::synopsis::source;

/// The roles other than the owner that were granted SELECT on all of `$1`, with their names for SQL.
const READERS: &str = "
    SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS name, grantee
    FROM pg_class, aclexplode(relacl) WHERE oid = $1 AND privilege_type = 'SELECT' AND grantee <> relowner";

/// Whether a table has row security, and whether that binds its owner.
#[derive(Clone, Copy, Default, PartialEq)]
struct RowSecurity {
    is_enabled: bool,
    is_forced: bool,
}

impl RowSecurity {
    fn of(table: Oid) -> Self {
        let read = relation::class(table, |class| Self {
            is_enabled: class.relrowsecurity,
            is_forced: class.relrowsecurity && class.relforcerowsecurity,
        });
        read.unwrap_or_default()
    }

    fn or(self, other: Self) -> Self {
        Self {
            is_enabled: self.is_enabled || other.is_enabled,
            is_forced: self.is_forced || other.is_forced,
        }
    }
}

/// Lets the readers of the table `source` read the tables of stored rows.
pub fn grant_to_readers(parts: &Parts, source: Oid) {
    for reader in spi::texts(&format!("{READERS} ORDER BY 1"), &[Arg::of(source)]) {
        for table in parts.tables() {
            run(&format!(
                "GRANT SELECT ON {} TO {reader}",
                relation::sql_name(table)
            ));
        }
    }
}

/// Takes the tables of stored rows from those of `roles` that are no longer readers of `source`. `None` is any role.
pub fn revoke_from_former_readers(parts: &Parts, source: Oid, roles: Option<&[Oid]>) {
    let readers = |table| {
        let rows = spi::query(READERS, &[Arg::of(table)], |row| {
            row.text(0).zip(row.get::<Oid>(1))
        });
        rows.into_iter().flatten().collect::<Vec<_>>()
    };
    let remaining = readers(source);
    for table in parts.tables() {
        for reader in readers(table) {
            if !remaining.contains(&reader) && roles.is_none_or(|roles| roles.contains(&reader.1)) {
                run(&format!(
                    "REVOKE SELECT ON {} FROM {} CASCADE",
                    relation::sql_name(table),
                    reader.0
                ));
            }
        }
    }
}

/// Hides the stored rows as far as the table hides any of its own. With `may_relax`, no further than that.
pub fn restrict(parts: &Parts, members: &[Oid], may_relax: bool) {
    let by_mapping = RowSecurity {
        is_enabled: members.iter().copied().any(source::is_remote),
        is_forced: false,
    };
    let needed = members
        .iter()
        .map(|&member| RowSecurity::of(member))
        .fold(by_mapping, RowSecurity::or);
    let was_hidden = RowSecurity::of(parts.live_outliers).is_enabled;
    for table in parts.tables() {
        let present = RowSecurity::of(table);
        let wanted = if may_relax {
            needed
        } else {
            needed.or(present)
        };
        if wanted != present {
            let enable = if wanted.is_enabled {
                "ENABLE"
            } else {
                "DISABLE"
            };
            let force = if wanted.is_forced {
                "FORCE"
            } else {
                "NO FORCE"
            };
            alter(
                table,
                &format!("{enable} ROW LEVEL SECURITY, {force} ROW LEVEL SECURITY"),
            );
        }
    }

    // A view lends its owner's rights, to which the row security may not apply.
    let is_hidden = RowSecurity::of(parts.live_outliers).is_enabled;
    let sql = "SELECT count(*) FROM pg_class, pg_options_to_table(reloptions) \
               WHERE oid = $1 AND CASE option_name WHEN 'security_invoker' THEN option_value::boolean END";
    let checks_invoker = spi::number(sql, &[Arg::of(parts.synopsis)]) > 0;
    if is_hidden && !checks_invoker {
        alter(parts.synopsis, "SET (security_invoker = true)");
    } else if was_hidden && !is_hidden {
        alter(parts.synopsis, "RESET (security_invoker)");
    }
    let has_rows = || crate::pg::storage::scan::any(parts.outliers, None, |_| true);
    if is_hidden != was_hidden || is_hidden && has_rows() {
        outlier_view::refresh(parts);
        statistics::remove(parts.outliers);
    }
}

//! What the planner tells the error-check scan about the GROUP BY keys of each checked level.

use serde::{Deserialize, Serialize};

use crate::synopsis::summary::Subject;

/// The position of an expression among those that the plan carries.
pub type Carried = usize;

#[derive(Default, Serialize, Deserialize)]
pub struct LevelKeys {
    /// `None` if the level reads several synopses.
    pub synopsis: Option<Build>,
    /// In the order in which `approx.check_group` gets them.
    pub keys: Vec<Key>,
    pub has_grouping_sets: bool,
    /// Whether the result is only right if it is certain that no group is missing.
    pub needs_all_groups: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Build {
    pub id: i32,
    pub built_at: i64,
    pub is_maintained: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Key {
    /// Set if one column of the sampled table determines the key.
    pub column: Option<KeyColumn>,
    /// The summary of the `group_by` entry that the key is.
    pub entry: Option<Subject>,
}

#[derive(Serialize, Deserialize)]
pub struct KeyColumn {
    pub name: String,
    /// Its attribute number in the table.
    pub number: i16,
    pub summary: Subject,
    pub type_oid: u32,
    /// A pure expression of this column, or else of one column of the dimension.
    pub key: Carried,
    pub is_of_dimension: bool,
    /// Whether the key is just this column, and its equal values are identical.
    pub is_plain: bool,
    /// The pure conditions on this column alone.
    pub filters: Vec<Carried>,
    pub dimension: Option<Dimension>,
}

/// A small table that is joined on the equality of a key's column and one of its own.
#[derive(Serialize, Deserialize)]
pub struct Dimension {
    pub table: u32,
    pub column: i16,
    /// The pure conditions on one of its columns.
    pub filters: Vec<Carried>,
    /// Whether a row that matches none of its rows is kept.
    pub is_optional: bool,
}

//! What the catalogs say about a relation, read into plain structs.

use std::ffi::{c_int, c_void};

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::{PgList, PgSqlErrorCode, PgTupleDesc, pg_sys};

use crate::pg::data::text;
use crate::pg::error::report::Report;

unsafe extern "C-unwind" {
    fn find_all_inheritors(
        parent: pg_sys::Oid,
        lock: c_int,
        parents: *mut *mut pg_sys::List,
    ) -> *mut pg_sys::List;
    #[link_name = "RelationGetPartitionKey"]
    fn partition_key(relation: pg_sys::Relation) -> *mut c_void;
}

/// The table locks we take. Each is held to the end of the transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(i32)]
pub enum Lock {
    AccessShare = pg_sys::AccessShareLock as i32,
    RowExclusive = pg_sys::RowExclusiveLock as i32,
    ShareUpdateExclusive = pg_sys::ShareUpdateExclusiveLock as i32,
    ShareRowExclusive = pg_sys::ShareRowExclusiveLock as i32,
    AccessExclusive = pg_sys::AccessExclusiveLock as i32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Table,
    Partitioned,
    MaterializedView,
    Foreign,
    View,
    Other,
}

impl Kind {
    /// The kind of `relation`; `Other` if it does not exist.
    pub fn of(relation: pg_sys::Oid) -> Self {
        // SAFETY: a catalog lookup.
        match unsafe { pg_sys::get_rel_relkind(relation) } as u8 {
            pg_sys::RELKIND_RELATION => Self::Table,
            pg_sys::RELKIND_PARTITIONED_TABLE => Self::Partitioned,
            pg_sys::RELKIND_MATVIEW => Self::MaterializedView,
            pg_sys::RELKIND_FOREIGN_TABLE => Self::Foreign,
            pg_sys::RELKIND_VIEW => Self::View,
            _ => Self::Other,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Persistence {
    Permanent,
    Unlogged,
    Temporary,
}

/// An open relation. Dropping it keeps the lock.
pub struct Open(pg_sys::Relation);

impl Open {
    /// Locks and opens `relation`, unless it no longer exists.
    pub fn new(relation: pg_sys::Oid, lock: Lock) -> Option<Self> {
        // SAFETY: returns null or an open relation, which `drop` closes.
        let opened = unsafe { pg_sys::try_relation_open(relation, lock as i32) };
        (!opened.is_null()).then(|| Self(opened))
    }

    pub fn as_ptr(&self) -> pg_sys::Relation {
        self.0
    }

    /// The relation's row in `pg_class`.
    pub fn class(&self) -> &pg_sys::FormData_pg_class {
        // SAFETY: an open relation has one.
        unsafe { &*(*self.0).rd_rel }
    }

    /// Whether it uses the heap table access method.
    pub fn is_heap(&self) -> bool {
        // SAFETY: an open relation's access method is null or filled in.
        let method = unsafe { (*self.0).rd_tableam };
        // SAFETY: returns a constant.
        method == unsafe { pg_sys::GetHeapamTableAmRoutine() }
    }

    pub fn descriptor(&self) -> PgTupleDesc<'_> {
        // SAFETY: the descriptor lives while the relation is open, and is not released here.
        unsafe { PgTupleDesc::from_pg_unchecked((*self.0).rd_att) }
    }

    /// Reads the partition key, if there is one, which runs the functions in the key as the current role.
    ///
    /// The server would otherwise do that as whoever needs the key next. It keeps the key for as long as the relation is open.
    pub fn load_partition_key(&self) {
        if self.class().relkind as u8 == pg_sys::RELKIND_PARTITIONED_TABLE {
            // SAFETY: the relation is open.
            unsafe { pg_guard_ffi_boundary(|| partition_key(self.0)) };
        }
    }

    /// The columns that have not been dropped.
    pub fn columns(&self) -> Vec<Column> {
        let descriptor = self.descriptor();
        let live = descriptor
            .iter()
            .filter(|attribute| !attribute.attisdropped);
        live.map(Column::of).collect()
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: opened at creation. After an error, the abort closes it.
            unsafe { pg_sys::relation_close(self.0, pg_sys::NoLock as i32) };
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Column {
    pub number: i16,
    pub name: String,
    pub type_oid: pg_sys::Oid,
    pub typmod: i32,
    pub collation: pg_sys::Oid,
}

impl Column {
    pub(in crate::pg) fn of(attribute: &pg_sys::FormData_pg_attribute) -> Self {
        Self {
            number: attribute.attnum,
            // SAFETY: a name is terminated.
            name: unsafe { text::from_cstr(attribute.attname.data.as_ptr()) },
            type_oid: attribute.atttypid,
            typmod: attribute.atttypmod,
            collation: attribute.attcollation,
        }
    }

    /// The one of `columns`, which are in order, that has this number.
    pub fn find(columns: &[Self], number: i16) -> Option<&Self> {
        let found = columns.binary_search_by_key(&number, |column| column.number);
        found.ok().map(|at| &columns[at])
    }

    pub fn has_type_of(&self, other: &Self) -> bool {
        (self.type_oid, self.typmod, self.collation)
            == (other.type_oid, other.typmod, other.collation)
    }
}

/// A locked relation of any kind.
#[derive(Debug, Clone)]
pub struct Table {
    pub oid: pg_sys::Oid,
    pub name: String,
    pub namespace: pg_sys::Oid,
    pub owner: pg_sys::Oid,
    pub kind: Kind,
    pub persistence: Persistence,
    pub columns: Vec<Column>,
}

impl Table {
    /// Locks and describes `oid`, unless it no longer exists.
    pub fn find(oid: pg_sys::Oid, lock: Lock) -> Option<Self> {
        let open = Open::new(oid, lock)?;
        let class = open.class();
        Some(Self {
            oid,
            // SAFETY: a name is terminated.
            name: unsafe { text::from_cstr(class.relname.data.as_ptr()) },
            namespace: class.relnamespace,
            owner: class.relowner,
            kind: Kind::of(oid),
            persistence: match class.relpersistence as u8 {
                pg_sys::RELPERSISTENCE_UNLOGGED => Persistence::Unlogged,
                pg_sys::RELPERSISTENCE_TEMP => Persistence::Temporary,
                _ => Persistence::Permanent,
            },
            columns: open.columns(),
        })
    }

    /// Locks and describes `oid`, or raises an error.
    pub fn open(oid: pg_sys::Oid, lock: Lock) -> Self {
        Self::find(oid, lock).unwrap_or_else(|| missing(oid))
    }

    /// The schema's name, quoted for SQL.
    pub fn schema_sql(&self) -> String {
        schema_sql(self.namespace)
    }

    /// The name with its schema, quoted for SQL.
    pub fn sql(&self) -> String {
        format!("{}.{}", self.schema_sql(), text::quote_name(&self.name))
    }

    pub fn column(&self, number: i16) -> Option<&Column> {
        Column::find(&self.columns, number)
    }
}

/// The name of `relation` with its schema, quoted for SQL.
pub fn sql_name(relation: pg_sys::Oid) -> String {
    // SAFETY: catalog lookups, which return null or a new C string.
    unsafe {
        let name = pg_sys::get_rel_name(relation);
        if name.is_null() {
            missing(relation);
        }
        let schema = schema_sql(pg_sys::get_rel_namespace(relation));
        format!("{schema}.{}", text::quote_name(&text::from_cstr(name)))
    }
}

/// `relation` and all its partitions or children at any depth, each locked.
pub fn members(relation: pg_sys::Oid, lock: Lock) -> Vec<pg_sys::Oid> {
    inheritors(relation, lock as i32)
}

/// As [`members`], but takes no locks, so the set may change at any time. Empty if `relation` has
/// been dropped.
pub fn unlocked_members(relation: pg_sys::Oid) -> Vec<pg_sys::Oid> {
    match Kind::of(relation) {
        Kind::Other => Vec::new(),
        _ => inheritors(relation, pg_sys::NoLock as i32),
    }
}

/// Whether a crash empties `relation`, which need not be locked but must exist.
pub fn is_unlogged(relation: pg_sys::Oid) -> bool {
    // SAFETY: a catalog lookup, which raises an error for an unknown relation.
    unsafe { pg_sys::get_rel_persistence(relation) as u8 == pg_sys::RELPERSISTENCE_UNLOGGED }
}

fn inheritors(relation: pg_sys::Oid, lock: c_int) -> Vec<pg_sys::Oid> {
    // SAFETY: returns a list of OIDs; the last argument is optional.
    unsafe {
        let list =
            pg_guard_ffi_boundary(|| find_all_inheritors(relation, lock, std::ptr::null_mut()));
        PgList::<pg_sys::Oid>::from_pg(list).iter_oid().collect()
    }
}

/// The size of `relation` and all its partitions or children, in pages.
pub fn pages(relation: pg_sys::Oid) -> u64 {
    let stored = members(relation, Lock::AccessShare)
        .into_iter()
        .filter(|&member| matches!(Kind::of(member), Kind::Table | Kind::MaterializedView))
        .filter_map(|member| Open::new(member, Lock::AccessShare));
    // SAFETY: each relation is open and has storage.
    let pages = |open: Open| unsafe {
        pg_sys::RelationGetNumberOfBlocksInFork(open.as_ptr(), pg_sys::ForkNumber::MAIN_FORKNUM)
    };
    stored.map(pages).map(u64::from).sum()
}

/// The owner of `relation`, if it exists. Takes no lock.
pub fn owner(relation: pg_sys::Oid) -> Option<pg_sys::Oid> {
    class(relation, |class| class.relowner)
}

/// Makes every session plan its queries on `relation` again, once this transaction commits.
pub fn invalidate_plans(relation: pg_sys::Oid) {
    // SAFETY: queues a message, or raises an error for an unknown relation.
    unsafe { pg_sys::CacheInvalidateRelcacheByRelid(relation) };
}

/// The relation called `name` in a schema.
pub fn lookup(namespace: pg_sys::Oid, name: &str) -> Option<pg_sys::Oid> {
    // SAFETY: a catalog lookup.
    let oid = unsafe { pg_sys::get_relname_relid(text::to_server(name).as_ptr(), namespace) };
    (oid != pg_sys::InvalidOid).then_some(oid)
}

/// The relation called `name` in the schema called `schema`, whatever the current role may use.
pub fn lookup_in(schema: &std::ffi::CStr, name: &str) -> Option<pg_sys::Oid> {
    // SAFETY: a catalog lookup. A missing schema gives the invalid OID, which holds no relation.
    lookup(
        unsafe { pg_sys::get_namespace_oid(schema.as_ptr(), true) },
        name,
    )
}

/// The relation that a statement names, if there is one. Takes no lock.
pub(in crate::pg) fn resolve(name: crate::pg::tree::Ptr<pg_sys::RangeVar>) -> Option<pg_sys::Oid> {
    let (no_lock, missing_ok) = (pg_sys::NoLock as i32, pg_sys::RVROption::RVR_MISSING_OK);
    // SAFETY: a catalog lookup.
    let oid = unsafe {
        pg_sys::RangeVarGetRelidExtended(
            name.raw(),
            no_lock,
            missing_ok,
            None,
            std::ptr::null_mut(),
        )
    };
    (oid != pg_sys::InvalidOid).then_some(oid)
}

/// The name of `relation` and the name of its schema, without quotes. `None` if it does not exist.
pub fn names(relation: pg_sys::Oid) -> Option<(String, String)> {
    // SAFETY: catalog lookups, which return null or a new C string.
    unsafe {
        let name = pg_sys::get_rel_name(relation).as_ref()?;
        let schema = pg_sys::get_namespace_name(pg_sys::get_rel_namespace(relation)).as_ref()?;
        Some((text::from_cstr(name), text::from_cstr(schema)))
    }
}

/// Reads from the row of `relation` in `pg_class`, if it exists. Takes no lock.
pub fn class<T>(
    relation: pg_sys::Oid,
    read: impl FnOnce(&pg_sys::FormData_pg_class) -> T,
) -> Option<T> {
    // SAFETY: the row is read before it is released.
    unsafe {
        let row =
            pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::RELOID as i32, relation.into());
        if row.is_null() {
            return None;
        }
        let result = read(&*pg_sys::heap_tuple_get_struct(row));
        pg_sys::ReleaseSysCache(row);
        Some(result)
    }
}

pub fn exists(relation: pg_sys::Oid) -> bool {
    class(relation, |_| ()).is_some()
}

/// A type's name as SQL writes it under the current search path.
pub fn type_sql(type_oid: pg_sys::Oid, typmod: i32) -> String {
    // SAFETY: returns a new C string, or raises an error for an unknown type.
    unsafe { text::from_cstr(pg_sys::format_type_with_typemod(type_oid, typmod)) }
}

/// The name of a schema that holds a relation, quoted for SQL.
pub fn schema_sql(namespace: pg_sys::Oid) -> String {
    // SAFETY: a schema that holds a relation exists, so its name is not null.
    text::quote_name(&unsafe { text::from_cstr(pg_sys::get_namespace_name(namespace)) })
}

fn missing(oid: pg_sys::Oid) -> ! {
    Report::new(
        PgSqlErrorCode::ERRCODE_UNDEFINED_TABLE,
        format!("relation with OID {} does not exist", oid.to_u32()),
    )
    .raise()
}

/// Whether this transaction created `relation`.
pub fn is_new(relation: pg_sys::Oid) -> bool {
    // SAFETY: the relation is open.
    let is_own = |open: Open| unsafe { (*open.as_ptr()).rd_createSubid != 0 };
    crate::pg::storage::lock::try_take(relation, Lock::AccessShare)
        && Open::new(relation, Lock::AccessShare).is_some_and(is_own)
}

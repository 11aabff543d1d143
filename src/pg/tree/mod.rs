//! Handles on the server's query trees and plans.
//!
//! The server keeps a tree in a memory context that outlives the hook or
//! function call that is given it, and never frees single nodes. A handle is
//! therefore a plain copyable pointer. It must not be kept beyond that call.

mod bucket;
pub(in crate::pg) mod compat_tree;
mod edit;
mod expr;
pub mod formula;
mod join_tree;
mod make;
pub mod neighbours;
mod parse;
mod plan;
mod purity;
mod query;
mod union;
mod walk;

use std::ffi::{CStr, c_char};
use std::ops::Deref;
use std::ptr::NonNull;

use pgrx::pg_sys::{self, NodeTag};

pub use expr::AggregateCall;
pub(in crate::pg) use expr::magnitude;
pub use join_tree::JoinNode;
pub use parse::analyze;
pub use plan::invalidate_dependent_plans;
pub use query::{FromItem, Source};
pub use walk::Step;

/// A node of type `T`. Its scalar fields are read through `Deref`.
pub struct Ptr<T>(NonNull<T>);

pub type Node = Ptr<pg_sys::Node>;
pub type Query = Ptr<pg_sys::Query>;
pub type Rte = Ptr<pg_sys::RangeTblEntry>;
pub type Cte = Ptr<pg_sys::CommonTableExpr>;
pub type Target = Ptr<pg_sys::TargetEntry>;
pub type Var = Ptr<pg_sys::Var>;
pub type Aggref = Ptr<pg_sys::Aggref>;
pub type PlanNode = Ptr<pg_sys::Plan>;
pub type Plan = Ptr<pg_sys::PlannedStmt>;

/// A C struct that starts with the given node tag.
pub trait Tagged {
    const TAG: NodeTag;
}

macro_rules! tagged {
    ($($name:ident = $tag:ident),* $(,)?) => {
        $(impl Tagged for pg_sys::$name { const TAG: NodeTag = NodeTag::$tag; })*
    };
}

tagged! {
    Aggref = T_Aggref, BoolExpr = T_BoolExpr, CaseExpr = T_CaseExpr, CaseWhen = T_CaseWhen,
    CommonTableExpr = T_CommonTableExpr, Const = T_Const, CopyStmt = T_CopyStmt,
    CreateTableAsStmt = T_CreateTableAsStmt, CustomScan = T_CustomScan,
    DeclareCursorStmt = T_DeclareCursorStmt, ExecuteStmt = T_ExecuteStmt,
    ExplainStmt = T_ExplainStmt, FieldSelect = T_FieldSelect, FromExpr = T_FromExpr,
    FuncExpr = T_FuncExpr, JoinExpr = T_JoinExpr, List = T_List, OpExpr = T_OpExpr,
    Param = T_Param, Query = T_Query, RangeTblEntry = T_RangeTblEntry,
    RangeTblRef = T_RangeTblRef, ScalarArrayOpExpr = T_ScalarArrayOpExpr,
    SetOperationStmt = T_SetOperationStmt, SortGroupClause = T_SortGroupClause,
    SubLink = T_SubLink, TargetEntry = T_TargetEntry, Var = T_Var, WindowFunc = T_WindowFunc,
    CoerceViaIO = T_CoerceViaIO, CollateExpr = T_CollateExpr, PlanInvalItem = T_PlanInvalItem,
    CreateStmt = T_CreateStmt, RenameStmt = T_RenameStmt, AlterTableStmt = T_AlterTableStmt,
    DropStmt = T_DropStmt, GrantStmt = T_GrantStmt,
    AlterExtensionStmt = T_AlterExtensionStmt, AlterObjectSchemaStmt = T_AlterObjectSchemaStmt,
    RefreshMatViewStmt = T_RefreshMatViewStmt, Append = T_Append, NullTest = T_NullTest, RelabelType = T_RelabelType, SubPlan = T_SubPlan,
    NamedArgExpr = T_NamedArgExpr, PartitionCmd = T_PartitionCmd, String = T_String, ArrayExpr = T_ArrayExpr, CoalesceExpr = T_CoalesceExpr,
    CustomPath = T_CustomPath, ConvertRowtypeExpr = T_ConvertRowtypeExpr, SupportRequestSimplify = T_SupportRequestSimplify,
}

impl<T> Clone for Ptr<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Ptr<T> {}

/// Whether two handles are on the very same node.
impl<T> PartialEq for Ptr<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<T> Deref for Ptr<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: a handle is made only from a live node; see the module's header.
        unsafe { self.0.as_ref() }
    }
}

impl<T> Ptr<T> {
    /// `pointer` is null, or a `T` that the server handed us or that one of those points to.
    pub(in crate::pg) fn new(pointer: *mut T) -> Option<Self> {
        NonNull::new(pointer).map(Ptr)
    }

    /// As [`Ptr::new`], for a pointer that the server never leaves null.
    pub(in crate::pg) fn of(pointer: *mut T) -> Self {
        Self::new(pointer).expect("a node is missing from a query tree")
    }

    pub(in crate::pg) fn raw(self) -> *mut T {
        self.0.as_ptr()
    }

    /// Changes fields of the node. `change` must not read it through a handle.
    pub(in crate::pg) fn edit(self, change: impl FnOnce(&mut T)) -> Self {
        // SAFETY: the node is live, and the backend has a single thread.
        change(unsafe { &mut *self.raw() });
        self
    }

    pub fn node(self) -> Node {
        Ptr(self.0.cast())
    }

    /// A deep copy, in the current memory context.
    pub fn copy(self) -> Self {
        // SAFETY: the node is live.
        Self::of(unsafe { pg_sys::copyObjectImpl(self.raw().cast()) }.cast())
    }
}

impl<T: Tagged> Ptr<T> {
    /// A new node with all fields zero, as `makeNode` gives.
    pub(in crate::pg) fn make() -> Self {
        // SAFETY: all-zero is a valid value of every node struct.
        let made = Self::of(unsafe { pg_sys::palloc0(size_of::<T>()) }.cast());
        made.node().edit(|node| node.type_ = T::TAG);
        made
    }
}

impl Node {
    /// This node as a `T`, if it is one.
    pub fn cast<T: Tagged>(self) -> Option<Ptr<T>> {
        (self.type_ == T::TAG).then(|| Ptr(self.0.cast()))
    }

    /// A node that carries `text` through a plan.
    pub fn of_text(text: &str) -> Node {
        string_node(text).node()
    }

    /// The text of a node from [`Self::of_text`].
    pub fn as_text(self) -> Option<String> {
        let node = self.cast::<pg_sys::String>()?;
        Some(String::from_utf8_lossy(c_bytes(node.sval)).into_owned())
    }

    pub fn is<T: Tagged>(self) -> bool {
        self.type_ == T::TAG
    }

    /// Whether two trees are structurally equal.
    pub fn equals(self, other: Node) -> bool {
        // SAFETY: both nodes are live.
        unsafe { pg_sys::equal(self.raw().cast(), other.raw().cast()) }
    }
}

/// The cells of a list, as they are now.
pub(in crate::pg) fn cells(
    list: *mut pg_sys::List,
) -> impl DoubleEndedIterator<Item = pg_sys::ListCell> {
    // SAFETY: the index is below the length, and lists that we read never shrink meanwhile.
    (0..length(list)).map(move |index| unsafe { *(*list).elements.add(index) })
}

pub(in crate::pg) fn length(list: *mut pg_sys::List) -> usize {
    Ptr::new(list).map_or(0, |list| list.length as usize)
}

/// The members of a list of pointers to `T`, without the null ones.
pub(in crate::pg) fn members<T>(
    list: *mut pg_sys::List,
) -> impl DoubleEndedIterator<Item = Ptr<T>> {
    // SAFETY: the caller names a list of pointers.
    cells(list).filter_map(|cell| Ptr::new(unsafe { cell.ptr_value }.cast()))
}

/// The member at a position that counts from 1, as range table indexes and column numbers do.
pub(in crate::pg) fn member<T>(list: *mut pg_sys::List, position: usize) -> Option<Ptr<T>> {
    let index = position
        .checked_sub(1)
        .filter(|&index| index < length(list))?;
    // SAFETY: the index is in range, and the caller names a list of pointers.
    Ptr::new(unsafe { (*(*list).elements.add(index)).ptr_value }.cast())
}

pub(in crate::pg) fn append<T>(list: *mut pg_sys::List, item: Ptr<T>) -> *mut pg_sys::List {
    // SAFETY: `list` is empty or a list of pointers.
    unsafe { pg_sys::lappend(list, item.raw().cast()) }
}

pub(in crate::pg) fn list_of<T>(items: impl IntoIterator<Item = Ptr<T>>) -> *mut pg_sys::List {
    items.into_iter().fold(std::ptr::null_mut(), append)
}

/// A copy of `text` in the current memory context, byte for byte.
pub(in crate::pg) fn c_string(text: &str) -> *mut c_char {
    // SAFETY: `pnstrdup` reads at most the given length.
    unsafe { pg_sys::pnstrdup(text.as_ptr().cast(), text.len()) }
}

/// The bytes of a string in a node; none for a null pointer.
pub(in crate::pg) fn c_bytes<'a>(text: *const c_char) -> &'a [u8] {
    if text.is_null() {
        return &[];
    }
    // SAFETY: strings in nodes are terminated and live as long as the node.
    unsafe { CStr::from_ptr(text) }.to_bytes()
}

pub(in crate::pg) fn string_node(text: &str) -> Ptr<pg_sys::String> {
    // SAFETY: the string is allocated beside the node.
    Ptr::of(unsafe { pg_sys::makeString(c_string(text)) })
}

/// The strings in a list of [`string_node`]s.
pub(in crate::pg) fn strings(list: *mut pg_sys::List) -> Vec<String> {
    members::<pg_sys::String>(list)
        .map(|node| String::from_utf8_lossy(c_bytes(node.sval)).into_owned())
        .collect()
}

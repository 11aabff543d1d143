//! Per-session caches that PostgreSQL's relation invalidations keep current.

use std::cell::{Cell, OnceCell, RefCell};
use std::hash::Hash;
use std::mem::ManuallyDrop;
use std::rc::{Rc, Weak};
use std::sync::Once;

use pgrx::pg_sys::{self, Oid};
use rustc_hash::FxHashMap;

thread_local! {
    static DEPENDENTS: RefCell<FxHashMap<Oid, Vec<Weak<Cell<bool>>>>> = RefCell::default();
}

/// Whether a cached value is still valid.
#[derive(Clone)]
pub struct Validity {
    flag: Rc<Cell<bool>>,
    /// The flag of the cached value that this one was made from.
    source: OnceCell<Rc<Cell<bool>>>,
}

impl PartialEq for Validity {
    fn eq(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.flag, &other.flag)
    }
}

impl Validity {
    /// Invalidates the value when any of `relations` changes. Call this before reading them.
    pub fn depend_on(&self, relations: impl IntoIterator<Item = Oid>) {
        static REGISTER: Once = Once::new();
        // SAFETY: the callback is a plain function, registered once in each process.
        REGISTER.call_once(|| unsafe {
            pg_sys::CacheRegisterRelcacheCallback(Some(relation_changed), 0.into());
        });
        DEPENDENTS.with_borrow_mut(|dependents| {
            for relation in relations {
                let flags = dependents.entry(relation).or_default();
                flags.retain(|flag| flag.strong_count() > 0);
                flags.push(Rc::downgrade(&self.flag));
            }
        });
    }

    /// Invalidates the value whenever `source`, the one cached value that it is derived from, is invalidated.
    pub fn follow(&self, source: &Self) {
        self.source.get_or_init(|| source.flag.clone());
    }

    pub fn expire(&self) {
        self.flag.set(false);
    }

    #[inline]
    pub fn holds(&self) -> bool {
        self.flag.get() && self.source.get().is_none_or(|source| source.get())
    }
}

/// A map for a `thread_local!`. Its values are not dropped at exit, when the server is gone.
pub struct Cache<K, V>(ManuallyDrop<RefCell<FxHashMap<K, (Validity, V)>>>);

impl<K, V> Default for Cache<K, V> {
    fn default() -> Self {
        Self(ManuallyDrop::default())
    }
}

impl<K: Hash + Eq, V: Clone> Cache<K, V> {
    /// The value for `key`, from `load` if none is valid.
    #[inline]
    pub fn get(&self, key: K, load: impl FnOnce(&Validity) -> V) -> V {
        if let Some((validity, value)) = self.0.borrow().get(&key)
            && validity.holds()
        {
            return value.clone();
        }
        self.reload(key, load)
    }

    #[cold]
    fn reload(&self, key: K, load: impl FnOnce(&Validity) -> V) -> V {
        let validity = Validity {
            flag: Rc::new(Cell::new(true)),
            source: OnceCell::new(),
        };
        let value = load(&validity);
        let mut map = self.0.borrow_mut();
        if map.len() == map.capacity() {
            map.retain(|_, (validity, _)| validity.holds());
        }
        map.insert(key, (validity, value.clone()));
        value
    }
}

/// Processes pending invalidation messages. The server does so only when it takes a new lock.
pub fn catch_up() {
    // SAFETY: allowed wherever a lock may be taken.
    unsafe { pg_sys::AcceptInvalidationMessages() };
}

/// An invalid OID stands for every relation.
extern "C-unwind" fn relation_changed(_: pg_sys::Datum, relation: Oid) {
    let expire = |flags: Vec<Weak<Cell<bool>>>| {
        for flag in flags.iter().filter_map(Weak::upgrade) {
            flag.set(false);
        }
    };
    // The map is gone only while the process exits.
    let _ = DEPENDENTS.try_with(|dependents| {
        let mut dependents = dependents.borrow_mut();
        if relation == pg_sys::InvalidOid {
            dependents.drain().for_each(|(_, flags)| expire(flags));
        } else if let Some(flags) = dependents.remove(&relation) {
            expire(flags);
        }
    });
}

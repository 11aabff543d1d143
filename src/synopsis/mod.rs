//! Synopses: their catalog, how they are built and how they follow writes.

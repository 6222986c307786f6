//! Spaces as schemas: making, finding and dropping them.

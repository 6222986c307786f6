//! Datalog programs solved into spaces.

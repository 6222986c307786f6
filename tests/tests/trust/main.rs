//! What whoever runs a shared server relies on: nothing is lost, leaked, left behind or left running.

mod backups;
mod cancels;
mod drops;
mod durability;
mod files;
mod hard;
mod hidden;
mod limits;
mod roles;
mod search_path;
mod sharing;

//! Scripts: SQL as typed in psql, with its variables and conditionals.

//! Runs a workload's statements in PostgreSQL's executor, against the model's storage.

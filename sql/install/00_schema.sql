-- Whatever names a workload or a space lives here. The types live in the extension's own schema.
CREATE SCHEMA detprov;
COMMENT ON SCHEMA detprov IS 'workloads, isolation levels and spaces of determinations';
GRANT USAGE ON SCHEMA detprov TO PUBLIC;

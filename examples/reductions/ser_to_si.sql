-- Coarsening: snapshot isolation allows the cycles that forced a victim, so their layers are gone.

\ir long_running.sql

SELECT detprov.register_isolation('SI with victims', 'SI', discretion => 'victim');
SELECT * FROM detprov.enumerate('rounds', 'SI with victims', 'coarse', schedule => :'history');

-- The cost is a weaker specification: every write now survives, in a history that is not serializable.
SELECT tuple, status_a, qdepth_a, status_b, qdepth_b, semantic_shift FROM detprov.compare('precise', 'coarse', 'y');
SELECT DISTINCT anomaly FROM detprov.anomalies('coarse');

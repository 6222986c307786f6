-- Two doctors are on call. Each checks that the other still is, and then goes off call.
-- Can the hospital be left with nobody? Run it with `make demo`, or with psql -f in an empty database.

CREATE EXTENSION IF NOT EXISTS detprov;

CREATE TABLE doctor (name text PRIMARY KEY, on_call boolean NOT NULL);
INSERT INTO doctor VALUES ('alice', true), ('bob', true);

SELECT count(detprov.add_transaction('oncall', name, format($script$
    SELECT count(*) >= 2 AS covered FROM doctor WHERE on_call \gset
    \if :covered
        UPDATE doctor SET on_call = false WHERE name = %L;
    \endif
$script$, name))) AS doctors FROM doctor \gset

\echo 'Alice and Bob each go off call if they see two doctors on call. Every interleaving, at two levels:'
\echo
SELECT level, found.*
  FROM (VALUES ('repeatable read', 'rr'), ('serializable', 'ser')) AS run (level, space),
       detprov.enumerate('oncall', level, space => space) AS found;

-- Each space has the table as it ends, with the support of each row: the determinations that hold it.
CREATE VIEW nobody_on_call AS
    SELECT 'repeatable read' AS level, support_intersect(support) AS support FROM rr.doctor WHERE NOT on_call
    UNION ALL
    SELECT 'serializable', support_intersect(support) FROM ser.doctor WHERE NOT on_call;

\echo 'Do both end up off call?'
\echo
SELECT level, status(support) AS both_off_call, cardinality(support) AS determinations FROM nobody_on_call;

\echo 'What goes wrong under repeatable read:'
\echo
SELECT anomaly, class, cycle FROM detprov.anomalies('rr');

\echo 'To make it happen, type this in two terminals:'
\echo
SELECT witness(support) FROM nobody_on_call WHERE level = 'repeatable read' \gset
\echo :witness

-- Is the database on the critical path? That depends on how far the clocks can be trusted.

CREATE TABLE spans (id int, parent int, host text, name text, start numeric, "end" numeric);  -- milliseconds
INSERT INTO spans VALUES
    (1, NULL, 'web',   'GET /home',    0, 200),
    (2, 1,    'db',    'load feed',    3, 197),
    (3, 1,    'ads',   'pick advert', 120, 185),
    (4, 1,    'cache', 'read session', 30,  34);

-- With clocks that agree to 1 ms, the database always ends last.
SELECT * FROM detprov.trace_space('tight', 'spans', max_skew => '1 ms', step => '1 ms');
SELECT host, name, status(support) FROM tight.critical_path ORDER BY id;

-- With 20 ms of skew, the advert may have been the last to arrive.
SELECT * FROM detprov.trace_space('loose', 'spans', max_skew => '20 ms', step => '1 ms');
SELECT host, name, status(support), round(ratio(support)::numeric, 3) AS ratio FROM loose.critical_path ORDER BY id;

-- Where it was, one clock is to blame.
SELECT commitment, round(responsibility::numeric, 3) AS responsibility
FROM loose.critical_path,
    members(detprov.chosen('loose', 'db +0 ms') & detprov.chosen('loose', 'ads +15 ms')
        & detprov.chosen('loose', 'cache +0 ms')) AS alignment,
    responsibility(support, alignment)
WHERE host = 'db' ORDER BY 2;

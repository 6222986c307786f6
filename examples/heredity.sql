-- "A wins, by the majority so far" is not hereditary: a late ballot can bring back an outcome that it ruled out.
-- Sealing the ballots, and then computing the winner, is hereditary, and changes no support and no provenance.

CREATE TABLE cast_ballots (voter text, choice text, late boolean);
INSERT INTO cast_ballots VALUES
    ('ann', 'A', false), ('bob', 'A', false), ('cy', 'B', false), ('dee', 'B', true), ('eve', 'B', true);

-- The four ways in which the late ballots can arrive, with the majority in each. A tie goes to A.
CREATE VIEW histories AS
SELECT dee || ', ' || eve AS arrivals,
    (SELECT choice FROM cast_ballots WHERE NOT late OR voter || ' arrives' IN (dee, eve)
     GROUP BY choice ORDER BY count(*) DESC, choice LIMIT 1) AS majority
FROM unnest('{dee misses, dee arrives}'::text[]) AS dee, unnest('{eve misses, eve arrives}'::text[]) AS eve
ORDER BY arrivals DESC;
TABLE histories;

-- In one space the last layer declares the winner. In the other it only seals the ballots.
SELECT * FROM detprov.create_space('declared', $$SELECT 'vote', ARRAY[arrivals, majority || ' wins'] FROM histories$$);
SELECT * FROM detprov.create_space('sealed', $$SELECT 'vote', ARRAY[arrivals, 'seal ballots'] FROM histories$$);
SELECT count(detprov.add_relation(space, 'ballot', format($$
    SELECT voter, choice,
        CASE WHEN late THEN detprov.chosen(%1$L, voter || ' arrives') ELSE detprov.everything(%1$L) END AS support
    FROM cast_ballots ORDER BY voter$$, space))) AS relations
FROM unnest('{declared, sealed}'::text[]) AS space;

-- The winner, with the ballots behind it: by the commitment, and by an entailment from the sealed ballots.
CREATE TABLE by_commitment AS
SELECT choice, sum(kprov) & detprov.chosen('declared', choice || ' wins') AS kprov FROM declared.ballot GROUP BY choice;
CREATE TABLE by_entailment AS
SELECT choice, sum(kprov) & detprov.holds('sealed', format($$
    SELECT %L = (SELECT choice FROM ballot GROUP BY choice ORDER BY count(*) DESC, choice LIMIT 1)$$, choice)) AS kprov
FROM sealed.ballot GROUP BY choice;

SELECT id, choice, conditioned(c.kprov, id) AS by_commitment, conditioned(e.kprov, id) AS by_entailment,
    qdepth(c.kprov::support) = qdepth(e.kprov::support) AS same_qdepth
FROM by_commitment c JOIN by_entailment e USING (choice), members(detprov.everything('sealed')) AS id
ORDER BY id, choice;

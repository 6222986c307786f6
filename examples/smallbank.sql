-- SmallBank: five short banking programs that have become a standard test of isolation levels.
-- Some mixes of them are safe at a weak level, and one mix is unsafe even under repeatable read.

CREATE EXTENSION IF NOT EXISTS detprov;

CREATE TABLE account (name text PRIMARY KEY, id int NOT NULL UNIQUE);
CREATE TABLE savings (id int PRIMARY KEY, balance int NOT NULL);
CREATE TABLE checking (id int PRIMARY KEY, balance int NOT NULL);
INSERT INTO account VALUES ('ann', 1), ('ben', 2);
INSERT INTO savings VALUES (1, 10), (2, 100);
INSERT INTO checking VALUES (1, 10), (2, 100);

-- All five act on Ann's accounts, which is the worst case.
CREATE TABLE program (name text PRIMARY KEY, script text NOT NULL);
INSERT INTO program VALUES
('Balance', $$
    SELECT id FROM account WHERE name = 'ann' \gset
    SELECT balance AS saved FROM savings WHERE id = :id \gset
    SELECT balance + :saved AS total FROM checking WHERE id = :id;
$$),
('DepositChecking', $$
    SELECT id FROM account WHERE name = 'ann' \gset
    UPDATE checking SET balance = balance + 7 WHERE id = :id;
$$),
('TransactSavings', $$
    SELECT id FROM account WHERE name = 'ann' \gset
    UPDATE savings SET balance = balance + 20 WHERE id = :id;
$$),
-- Moves all of Ann's money to Ben. FOR UPDATE makes each read atomic with the update that follows it.
('Amalgamate', $$
    SELECT id AS giver FROM account WHERE name = 'ann' \gset
    SELECT id AS taker FROM account WHERE name = 'ben' \gset
    SELECT balance AS saved FROM savings WHERE id = :giver FOR UPDATE \gset
    UPDATE savings SET balance = 0 WHERE id = :giver;
    SELECT balance AS held FROM checking WHERE id = :giver FOR UPDATE \gset
    UPDATE checking SET balance = 0 WHERE id = :giver;
    UPDATE checking SET balance = balance + :saved + :held WHERE id = :taker;
$$),
-- A cheque for 25, with a penalty of 1 if both accounts together do not cover it.
('WriteCheck', $$
    SELECT id FROM account WHERE name = 'ann' \gset
    SELECT balance AS saved FROM savings WHERE id = :id \gset
    SELECT balance + :saved < 25 AS overdrawn FROM checking WHERE id = :id \gset
    \if :overdrawn
        UPDATE checking SET balance = balance - 26 WHERE id = :id;
    \else
        UPDATE checking SET balance = balance - 25 WHERE id = :id;
    \endif
$$);

CREATE TABLE mix (workload text PRIMARY KEY, programs text[] NOT NULL);
INSERT INTO mix VALUES
    ('updates', '{Amalgamate, DepositChecking, TransactSavings}'),
    ('cheque', '{Balance, WriteCheck, TransactSavings}'),
    ('four', '{Balance, DepositChecking, TransactSavings, WriteCheck}'),
    ('five', '{Amalgamate, Balance, DepositChecking, TransactSavings, WriteCheck}');

SELECT count(detprov.add_transaction(workload, name, script)) AS transactions
  FROM mix JOIN program ON name = ANY (programs);

-- The three that only update have no anomaly even under read committed.
SELECT anomalies FROM detprov.enumerate('updates', 'read committed');

-- Under repeatable read, Balance can see the savings that would have spared Ann the penalty, and she pays it.
SELECT anomalies FROM detprov.enumerate('cheque', 'repeatable read', space => 'cheque');
SELECT anomaly, cycle FROM detprov.anomalies('cheque');

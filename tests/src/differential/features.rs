//! What random workloads are made of. `[a|b]` is a choice, and `@name` is a rule of [`RULES`].

/// Some tables or functions, and the statements that use them.
pub struct Feature {
    pub name: &'static str,
    pub setup: &'static str,
    /// Each is one or more lines of a script.
    pub fragments: &'static [&'static str],
}

pub const RULES: [(&str, &str); 13] = [
    ("key", "[1|1|1|2|2|3]"),
    ("new", "[1|2|3|3|3|4]"),
    ("val", "[0|5|10|20]"),
    ("row", "(@new, @val)"),
    (
        "test",
        "[k = @key|k = @key|k = @key|k <> @key|k >= 2|v > @val|v <= @val|v = [10|20]|k = @key AND v < 15]",
    ),
    ("where", "[ WHERE @test| WHERE @test| WHERE @test|]"),
    ("change", "v = [v + 1|v + 10|v - 10|v * 2|@val|v]"),
    ("returning", "[||| RETURNING k, v]"),
    ("strength", "FOR [UPDATE|NO KEY UPDATE|SHARE|KEY SHARE]"),
    ("lock", "@strength[|||| NOWAIT| SKIP LOCKED]"),
    ("action", "[NO ACTION|RESTRICT|CASCADE|CASCADE|SET NULL|SET DEFAULT]"),
    ("timing", "[DEFERRABLE|DEFERRABLE INITIALLY DEFERRED|DEFERRABLE INITIALLY DEFERRED]"),
    (
        "write",
        "[UPDATE t SET @change@where|UPDATE t SET @change WHERE k = @key|INSERT INTO t VALUES @row\
         |DELETE FROM t WHERE @test|UPDATE t SET k = @new WHERE k = @key]",
    ),
];

/// Statements for a `READ ONLY` transaction.
pub const READS: &[&str] = &[
    "SELECT k, v FROM t@where;",
    "SELECT k, v FROM t;",
    "SELECT count(*) AS n, sum(v) AS total FROM t@where;",
];

/// Plain statements on one table, which every workload has.
pub const PLAIN: Feature = Feature {
    name: "plain",
    setup: "CREATE TABLE t (k int[ PRIMARY KEY| PRIMARY KEY| UNIQUE|], v int[|| NOT NULL| CHECK (v >= 0)| UNIQUE]);
            INSERT INTO t VALUES [(1, 10), (2, 20)|(2, 20), (1, 10)|(1, 10), (2, 20), (3, 0)|(1, 10)];",
    fragments: &[
        "SELECT k, v FROM t@where;",
        "SELECT [|DISTINCT ]v FROM t@where;",
        "SELECT count(*) AS n, sum(v) AS total FROM t@where;",
        "SELECT k FROM t[| ORDER BY v, k| ORDER BY k DESC] LIMIT 1;",
        "@write;",
        "UPDATE t SET @change@where@returning;",
        "UPDATE t SET @change WHERE k = @key@returning;",
        "UPDATE t SET [k = k + 1|k = 3 - k|v = NULL|v = 100 / v]@where;",
        "UPDATE t SET v = (SELECT [sum|max|count](v) FROM t) WHERE k = @key;",
        "UPDATE t SET @change WHERE v = (SELECT [min|max](v) FROM t)@returning;",
        "DELETE FROM t@where@returning;",
        "INSERT INTO t VALUES @row[||, @row]@returning;",
        "INSERT INTO t SELECT coalesce(max(k), 0) + 1, @val FROM t;",
        "INSERT INTO t SELECT @new, @val WHERE NOT EXISTS (SELECT FROM t WHERE @test);",
        "SELECT v AS x FROM t WHERE k = @key AND v IS NOT NULL \\gset
         UPDATE t SET v = :x + [1|2] WHERE k = @key;",
        "SELECT coalesce(sum(v), 0) >= [10|30|31] AS ok FROM t \\gset
         \\if :ok
         @write;
         [||\\else\n@write;|\\else\nROLLBACK;]
         \\endif",
        "SELECT min(k) AS id FROM t WHERE @test \\gset
         \\if :{?id}
         [UPDATE t SET @change|DELETE FROM t] WHERE k = :id;
         \\endif",
    ],
};

/// A second table, for the basic profile.
pub const JOINS: Feature = Feature {
    name: "joins",
    setup: "CREATE TABLE u (id int[| PRIMARY KEY], note text);
            INSERT INTO u VALUES (1, 'x')[|, (2, 'x')|, (3, 'y')];",
    fragments: &[
        "SELECT k, note FROM t [|LEFT ]JOIN u ON id = k;",
        "SELECT k FROM t [UNION|UNION ALL|EXCEPT] SELECT id FROM u;",
        "SELECT note, count(*) AS n FROM u GROUP BY note;",
        "INSERT INTO u VALUES (@new, '[x|y]');",
        "INSERT INTO u SELECT k + 2, 'copy' FROM t@where;",
        "UPDATE u SET note = concat(note, (SELECT sum(v) FROM t)) WHERE id = @key;",
        "UPDATE t SET v = v + length(note) FROM u WHERE id = k AND k = @key;",
        "UPDATE t SET v = (SELECT count(*) FROM u) WHERE k = @key;",
        "DELETE FROM u WHERE id = @key[| AND NOT EXISTS (SELECT FROM t WHERE k = id)];",
    ],
};

/// The table `t` of the application profile, where upserts and foreign keys need its key.
pub const KEYED: &str = "CREATE TABLE t (k int PRIMARY KEY, v int[||| CHECK (v >= 0)]);
                         INSERT INTO t VALUES [(1, 10), (2, 20)|(1, 10), (2, 20)|(2, 20), (1, 10)];";

/// Takes the place of [`KEYED`].
pub const PARTITIONS: Feature = Feature {
    name: "partitions",
    setup: "CREATE TABLE t (k int PRIMARY KEY, v int) PARTITION BY LIST (k);
            CREATE TABLE t_odd PARTITION OF t FOR VALUES IN (1, 3);
            CREATE TABLE t_even PARTITION OF t [DEFAULT|FOR VALUES IN (2, 4)];
            INSERT INTO t VALUES (1, 10), (2, 20);",
    fragments: &[
        "UPDATE t SET k = [3|4|4|k + 3] WHERE k = @key@returning;",
        "UPDATE t SET k = k + [1|3] WHERE v = [10|20];",
        "UPDATE [t|t_odd|t_even] SET @change@where;",
        "SELECT k, v FROM [t|t_odd|t_even]@where[| @lock];",
        "INSERT INTO [t|t|t_odd] VALUES @row;",
    ],
};

/// The application profile draws one or two of these, or [`PARTITIONS`] and one.
pub const APPLICATION: &[Feature] = &[
    Feature {
        name: "row locks",
        setup: "",
        fragments: &[
            "SELECT k, v FROM t WHERE k = @key @lock;",
            "SELECT k, v FROM t@where[| ORDER BY k DESC| ORDER BY v, k] @lock;",
            "SELECT k, v FROM t WHERE v > 0 ORDER BY k LIMIT 1 @lock;",
            "UPDATE t SET v = 0 WHERE k = (SELECT k FROM t WHERE v > 0 ORDER BY k LIMIT 1 @lock) RETURNING k;",
            "UPDATE t SET k = [k|3|4] WHERE k = @key;",
        ],
    },
    Feature {
        name: "table locks",
        setup: "CREATE TABLE gate (n int);",
        fragments: &[
            "LOCK TABLE [t|t|t|gate] IN [ACCESS SHARE|ROW SHARE|ROW EXCLUSIVE|SHARE UPDATE EXCLUSIVE|SHARE|SHARE\
             |SHARE ROW EXCLUSIVE|EXCLUSIVE|ACCESS EXCLUSIVE] MODE[||| NOWAIT];",
            "LOCK [t|gate|t, gate|gate, t];",
            "[INSERT INTO gate SELECT count(*) FROM t|SELECT k FROM t WHERE k = @key @strength];",
        ],
    },
    Feature {
        name: "advisory locks",
        setup: "",
        fragments: &[
            "SELECT pg_advisory_xact_lock[||_shared]([1|1|2|0, 1]);",
            "SELECT k, pg_try_advisory_xact_lock[|_shared](k) AS got FROM t@where;",
            "SELECT pg_advisory_xact_lock(k), v FROM t@where;",
            "SELECT pg_try_advisory_xact_lock[|_shared](1) AS got \\gset
             \\if :got
             @write;
             \\endif",
        ],
    },
    Feature {
        name: "upserts",
        setup: "",
        fragments: &[
            "INSERT INTO t VALUES @row[||, @row] ON CONFLICT DO NOTHING@returning;",
            "INSERT INTO t VALUES @row[||, @row] ON CONFLICT (k) DO UPDATE SET v = t.v + excluded.v + 1@returning;",
            "INSERT INTO t VALUES @row ON CONFLICT (k) DO UPDATE SET [v = excluded.v|k = 4] WHERE t.v < 15@returning;",
        ],
    },
    Feature {
        name: "merge",
        setup: "",
        fragments: &[
            "MERGE INTO t USING (VALUES @row) s (id, n) ON k = id WHEN MATCHED[| AND v < 15] THEN \
             [UPDATE SET v = v + n + 1|DELETE] WHEN NOT MATCHED THEN INSERT VALUES (id, n);",
            "MERGE INTO t USING (VALUES (@key)) s (id) ON k = id WHEN MATCHED AND v > 10 THEN DELETE \
             WHEN MATCHED THEN UPDATE SET [v = v + 10|k = 4];",
        ],
    },
    Feature {
        name: "writing CTEs",
        setup: "CREATE TABLE archive (k int, v int);",
        fragments: &[
            "WITH gone AS (DELETE FROM t WHERE @test RETURNING *) INSERT INTO archive TABLE gone;",
            "WITH done AS (UPDATE t SET @change@where RETURNING *) SELECT * FROM done UNION ALL SELECT * FROM t;",
            "WITH made AS (INSERT INTO t VALUES @row[| ON CONFLICT DO NOTHING]) SELECT count(*) AS n FROM t;",
            "WITH one AS (UPDATE t SET v = v - 5 WHERE k = @key RETURNING v) \
             UPDATE t SET v = v + 5 WHERE k = @key AND EXISTS (TABLE one);",
            "SELECT count(*) AS n FROM archive;",
        ],
    },
    Feature {
        name: "views",
        setup: "CREATE VIEW small AS SELECT k, v FROM t WHERE v < 15[| WITH CHECK OPTION];
                CREATE VIEW total AS SELECT sum(v) AS v FROM t;
                CREATE FUNCTION spread() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                  UPDATE t SET v = v + NEW.v - OLD.v WHERE k = 1; RETURN NEW; END $$;
                CREATE TRIGGER spread INSTEAD OF UPDATE ON total FOR EACH ROW EXECUTE FUNCTION spread();",
        fragments: &[
            "SELECT * FROM [total|small|small @lock];",
            "UPDATE small SET @change@where@returning;",
            "[INSERT INTO small VALUES @row|DELETE FROM small];",
            "UPDATE total SET v = [40|v + 1];",
        ],
    },
    Feature {
        name: "partial and expression indexes",
        setup: "CREATE TABLE login (name text, active boolean);
                CREATE UNIQUE INDEX ON login [(lower(name))|(name) WHERE active|(lower(name)) WHERE active];
                INSERT INTO login VALUES ('ann', true), ('bob', false);",
        fragments: &[
            "INSERT INTO login VALUES ('[ann|bob|Bob|cy|cy]', [true|true|false])[|| ON CONFLICT DO NOTHING];",
            "UPDATE login SET [active = NOT active|name = 'cy'|name = upper(name)] WHERE name = '[ann|bob]';",
            "DELETE FROM login WHERE [active|name = 'bob'];",
            "SELECT name FROM login WHERE active[| FOR KEY SHARE];",
        ],
    },
    Feature {
        name: "exclusion constraints",
        setup: "CREATE TABLE booking (id int, hours int4range, EXCLUDE USING gist (hours WITH &&)[|| @timing]);
                INSERT INTO booking VALUES (1, int4range(1, 3));",
        fragments: &[
            "INSERT INTO booking VALUES (@new, int4range([2, 4|3, 5|4, 6|5, 7]));",
            "UPDATE booking SET [hours = int4range([1, 4|4, 6])|id = id + 1] WHERE id = @key;",
            "[DELETE FROM booking WHERE id = @key|SELECT id FROM booking];",
        ],
    },
    Feature {
        name: "foreign keys",
        setup: "CREATE TABLE child (id int, parent int DEFAULT 2 REFERENCES t ON DELETE @action ON UPDATE @action[|| @timing]);
                INSERT INTO child VALUES (1, [1|2|NULL]);",
        fragments: &[
            "INSERT INTO child VALUES (@new, @key);",
            "INSERT INTO child VALUES (@new, @key);",
            "[UPDATE child SET [parent = @key|id = id + 1]|DELETE FROM child] WHERE id = 1;",
            "DELETE FROM t WHERE k = @key;",
            "UPDATE t SET k = [3|4] WHERE k = @key;",
            "[SELECT id, parent FROM child|SELECT k FROM t WHERE k = @key @lock];",
        ],
    },
    Feature {
        name: "deferred constraints",
        setup: "CREATE TABLE seat (id int, place int UNIQUE @timing);
                INSERT INTO seat VALUES (1, 1), (2, 2);
                CREATE FUNCTION capped() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                  IF (SELECT sum(v) FROM t) > 40 THEN RAISE check_violation; END IF; RETURN NULL; END $$;
                CREATE CONSTRAINT TRIGGER capped AFTER INSERT OR UPDATE ON t @timing
                  FOR EACH ROW EXECUTE FUNCTION capped();",
        fragments: &[
            "INSERT INTO seat VALUES (@new, @new);",
            "UPDATE seat SET place = [@new WHERE id = @key|3 - place];",
            "DELETE FROM seat WHERE id = @key;",
            "UPDATE t SET v = v + 10 WHERE k = @key;",
            "SET CONSTRAINTS ALL [IMMEDIATE|DEFERRED];",
        ],
    },
    Feature {
        name: "sequences and generated columns",
        setup: "CREATE SEQUENCE ticket START 3;
                CREATE TABLE event (id [serial|int GENERATED ALWAYS AS IDENTITY] PRIMARY KEY, n int,
                  twice int GENERATED ALWAYS AS (n * 2) STORED[| UNIQUE]);
                INSERT INTO event (n) VALUES (5);",
        fragments: &[
            "INSERT INTO event (n) VALUES (@val)[|| ON CONFLICT DO NOTHING] RETURNING id;",
            "INSERT INTO event (n) SELECT v FROM t@where;",
            "UPDATE event SET n = n + 5 WHERE id = [1|2] RETURNING twice;",
            "SELECT id, twice FROM event;",
            "[INSERT INTO t VALUES (nextval('ticket'), 0)|UPDATE t SET v = nextval('ticket')@where];",
            "SELECT nextval('ticket') AS x \\gset
             UPDATE t SET v = :x + currval('ticket') WHERE k = @key;",
        ],
    },
    Feature {
        name: "row triggers",
        setup: "CREATE TABLE tally (n int);
                INSERT INTO tally VALUES (0);
                CREATE FUNCTION react() RETURNS trigger LANGUAGE plpgsql AS $$ DECLARE had int; BEGIN
                  [UPDATE tally SET n = n + 1;|UPDATE tally SET n = (SELECT sum(v) FROM t);\
                  |SELECT max(n) INTO had FROM tally; UPDATE tally SET n = had + 1;\
                  |INSERT INTO tally SELECT count(*) FROM t;|NEW.v = NEW.v + (SELECT count(*) FROM t);\
                  |IF OLD.v > 10 THEN RETURN NULL; END IF;]
                  IF TG_OP = 'DELETE' THEN RETURN OLD; END IF; RETURN NEW; END $$;
                CREATE TRIGGER react [BEFORE|AFTER] [INSERT OR UPDATE OR DELETE|UPDATE|UPDATE OR DELETE] ON t
                  FOR EACH ROW EXECUTE FUNCTION react();",
        fragments: &["@write;", "@write@returning;", "[SELECT n FROM tally|UPDATE tally SET n = n + 100];"],
    },
    Feature {
        name: "statement triggers",
        setup: "CREATE TABLE audit (seen int, total int);
                CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                  INSERT INTO audit SELECT (SELECT sum(v) FROM changed), (SELECT sum(v) FROM t); RETURN NULL; END $$;
                CREATE TRIGGER note AFTER [UPDATE ON t REFERENCING NEW|UPDATE ON t REFERENCING OLD\
                  |DELETE ON t REFERENCING OLD|INSERT ON t REFERENCING NEW] TABLE AS changed EXECUTE FUNCTION note();",
        fragments: &["@write;", "@write;", "SELECT count(*) AS n FROM audit;"],
    },
    Feature {
        name: "functions",
        setup: "CREATE FUNCTION balance() RETURNS bigint LANGUAGE sql [STABLE|VOLATILE] AS 'SELECT sum(v) FROM t';
                CREATE FUNCTION bump(id int) RETURNS bigint LANGUAGE sql AS $$
                  UPDATE t SET v = v + 1 WHERE k = id; SELECT sum(v) FROM t $$;
                CREATE FUNCTION move(source int, target int) RETURNS boolean LANGUAGE plpgsql AS $$
                  DECLARE had int; BEGIN SELECT v INTO had FROM t WHERE k = source[| @strength];
                  IF had IS NULL OR had < 10 THEN RETURN false; END IF;
                  UPDATE t SET v = [had|v] - 10 WHERE k = source; UPDATE t SET v = v + 10 WHERE k = target;
                  RETURN FOUND; END $$;
                CREATE FUNCTION sweep() RETURNS SETOF int LANGUAGE plpgsql AS $$ DECLARE r record; BEGIN
                  FOR r IN SELECT * FROM t[| FOR UPDATE] LOOP
                  UPDATE t SET v = r.v + 1 WHERE k = r.k; RETURN NEXT r.v; END LOOP; END $$;",
        fragments: &[
            "SELECT move(@key, @key) AS moved;",
            "SELECT bump(@key) AS after, balance() AS seen;",
            "SELECT bump(k) AS after FROM t@where;",
            "UPDATE t SET v = balance()@where@returning;",
            "SELECT * FROM sweep();",
        ],
    },
    Feature {
        name: "savepoints",
        setup: "",
        fragments: &[
            "SAVEPOINT s;
             [@write|@write|SELECT k FROM t WHERE k = @key @lock];
             [ROLLBACK TO s|ROLLBACK TO s|RELEASE s];",
            "SAVEPOINT s;
             [@write|INSERT INTO t VALUES @row|SELECT k FROM t WHERE k = @key FOR UPDATE NOWAIT];
             \\if :ERROR
             ROLLBACK TO s;
             [|@write;]
             \\endif",
            "SELECT k FROM t WHERE k = 1 @strength;
             SAVEPOINT s;
             [UPDATE t SET @change|DELETE FROM t] WHERE k = 1;
             ROLLBACK TO s;",
        ],
    },
    Feature {
        name: "exception blocks",
        setup: "CREATE FUNCTION put(id int) RETURNS text LANGUAGE plpgsql AS $$ BEGIN
                  INSERT INTO t VALUES (id, 1); RETURN 'made'; EXCEPTION WHEN unique_violation THEN
                  UPDATE t SET v = v + 1 WHERE k = id; RETURN FOUND::text; END $$;
                CREATE FUNCTION attempt(id int) RETURNS text LANGUAGE plpgsql AS $$ BEGIN
                  UPDATE t SET v = v + 1 WHERE k = id; [@write|PERFORM FROM t FOR UPDATE NOWAIT|PERFORM 1 / (id - 1)];
                  RETURN 'done'; EXCEPTION WHEN OTHERS THEN RETURN SQLSTATE; END $$;",
        fragments: &[
            "SELECT put(@new) AS how;",
            "SELECT attempt(@key) AS how;",
            "DO $$ BEGIN @write; @write; EXCEPTION WHEN [OTHERS|integrity_constraint_violation] THEN [NULL|@write]; END $$;",
        ],
    },
];

/// The crowded profile draws one of these, and no plain statements.
pub const CROWDED: &[Feature] = &[
    Feature {
        name: "lines for rows",
        setup: "CREATE TABLE t (k int PRIMARY KEY, v int);
                INSERT INTO t VALUES (1, 10), (2, 20);",
        fragments: &[
            "SELECT v FROM t WHERE k = [1|1|2] @lock;",
            "SELECT k, v FROM t[| ORDER BY k DESC] @strength;",
            "UPDATE t SET v = v [+ 1|* 2|- 3] WHERE k [= 1|= 1|= 2|< 3] RETURNING v;",
            "[DELETE FROM t|UPDATE t SET k = 3] WHERE k = 1;",
            "INSERT INTO t VALUES ([1|3], 5) ON CONFLICT (k) DO [NOTHING|UPDATE SET v = t.v + 5];",
        ],
    },
    Feature {
        name: "lines for tables",
        setup: "CREATE TABLE t (v int);
                CREATE TABLE u (v int);
                INSERT INTO t VALUES (1);",
        fragments: &[
            "LOCK [t|u] IN [SHARE|EXCLUSIVE|ACCESS EXCLUSIVE] MODE[|||| NOWAIT];",
            "INSERT INTO [t|u] SELECT count(*) FROM [t|u];",
            "UPDATE t SET v = v [+ 1|* 2];",
            "SELECT pg_[||try_]advisory_xact_lock[|_shared](1) AS got, sum(v) AS total FROM t;",
        ],
    },
    Feature {
        name: "dangerous structures",
        setup: "CREATE TABLE t (v int);
                CREATE TABLE u (v int);
                CREATE TABLE w (v int);
                INSERT INTO t VALUES (1);
                INSERT INTO u VALUES (1);",
        fragments: &[
            "SELECT sum(v) AS total FROM [t|u|w];",
            "INSERT INTO [t|u|w] [VALUES (1)|SELECT count(*) FROM [t|u|w]|SELECT count(*) FROM [t|u|w]];",
            "UPDATE [t|u] SET v = (SELECT count(*) + sum(v) FROM [t|u]);",
        ],
    },
];

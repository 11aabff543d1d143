//! Seeded queries over the tables of `awkward.sql`.

use std::sync::LazyLock;

use pg_approx_client_tests::Database;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// The database of `awkward.sql`, which no test changes.
pub fn awkward() -> &'static Database {
    static DATABASE: LazyLock<Database> = LazyLock::new(|| {
        let database = Database::fresh();
        database.connect().run(include_str!("awkward.sql"));
        database
    });
    &DATABASE
}

/// The items of a list that has semicolons between them.
pub fn items(list: &str) -> Vec<&str> {
    list.split(';').map(str::trim).collect()
}

/// Keys whose equal values print alike.
pub const KEYS: &str = "i2; i4; i8; t; v; c; e; u; b; d; ts; dp; dt; dn; odd; j->>'k'; jb->>'k'; upper(t);
    t || v; c::text; i4 % 3; i2 / 4; i4 > i2; f8 > f4; n = i2; coalesce(t, v, 'none'); nullif(i2, 3);
    CASE e WHEN 'sad' THEN 1 WHEN 'calm' THEN 2 END; CASE WHEN b THEN t ELSE dt END; greatest(i2, i4);
    t COLLATE \"POSIX\"; date_trunc('month', tz); tz::date; extract(year FROM d);
    b IS NOT TRUE; f8::text; n::text; iv::text; (n * dn)::text; (n + i2)::text; (f8 * 0)::text;
    (huge - n)::text; jb::text; ci COLLATE \"C\"; (n / 3)::text; pg_typeof(i2)::text || e; d - 1 < ts";

/// Keys with equal values that print differently, each with an output that hides which of them was kept.
pub const LOOSE_KEYS: [(&str, &str); 9] = [
    ("f8", "f8 + 0"),
    ("f4", "f4 + 0"),
    ("n", "trim_scale(n)"),
    ("huge", "trim_scale(huge)"),
    ("n * 2", "trim_scale(n * 2)"),
    ("ci", "lower(ci COLLATE \"C\")"),
    ("padded", "padded::text"),
    ("iv", "extract(epoch FROM iv)"),
    ("jb", "jsonb_hash(jb)"),
];

pub const CONDITIONS: &str = "b; NOT b; b IS NULL; i2 < 3; 3 <= i4; i8 <> 4; i8 > 9007199254740992; i4 = i2;
    i2 < 100000; i4 BETWEEN -5 AND 5; i4 < 2.5; i4 IN (1, 2, NULL); i4 NOT IN (1, 2); i2 NOT IN (1, NULL);
    f8 > 1; f8 = 'NaN'; f8 >= 'Infinity'; f8 = 0; f8 < f4; f4 <= 0.25; f8 <> far; n = 1; n > dn; n < 1e-8;
    huge > 1e18; huge >= n; odd > 3; odd = 'NaN'; t = 'a'; t < 'b'; t LIKE 'a%'; t ~* 'é'; t IN ('', 'A');
    t = v; c = 'x'; c = v; padded = 'a'; ci = 'a'; ci > 'A'; t = ci; e > 'sad'; e IN ('glad', 'sad');
    u = md5('1')::uuid; j->>'k' = 'a'; jb ? 'n'; jb @> '{\"k\": 1}'; d >= '2020-01-01'; d < ts; d = tz::date;
    ts < tz; ts > '2024-03-10 02:30'::timestamptz; tz >= '2024-11-03'::date; tz < '2024-11-03 01:30'::timestamp;
    tz < 'infinity'; d <= '2018-11-04 02:30Z'::timestamptz; at > tz; at >= '2011-12-30'; isfinite(ts);
    iv = '1 day'; iv > '0'; dp > 3; dn <= 5.25; dt = 'p'; i2 IS DISTINCT FROM i4; (i2, i4) < (0, 0);
    (i2, t) IS NULL; (i2, t) IS NOT NULL; id > 5000; id <= 1; i4 > (SELECT min(k) FROM dim);
    t = ANY (ARRAY(SELECT word FROM words)); i4 < (SELECT k FROM dim WHERE k > 99)";

/// Integers and numerics that raise no error.
pub const EXACT_VALUES: &str = "m; i2; i4; i8; n; huge; odd; dp; dn; n * dn; n - m; huge * huge; huge + n; -n;
    i4::int8 * i2; i8::numeric * i8; n / 7; m * 1.075; i4 / nullif(dp, 3); abs(n); round(n, 1); length(t); b::int;
    (jb->>'n')::int; n::int; dn::int2; n::numeric(9, 1); coalesce(n, i2, 0); odd * n; 1; 0.10; NULL::int;
    CASE WHEN i2 <> 0 THEN 100 / i2 END; CASE WHEN i2 = 0 THEN 0 ELSE m / i2 END; coalesce(id, 1 / (id - id))";

pub const FLOAT_VALUES: &str =
    "f8; f8 * 2; f8 - f4; f8 / 4; i4::float8; n::float8; f8 * i2; f4::float8;
    sqrt(m::float8); huge::float8; odd::float8; CASE WHEN f8 BETWEEN -9 AND 9 THEN f8 END";

/// Values that fail on some rows. A query has at most one, so that only one error is right.
pub const FAILING_VALUES: &str = "i2 + i2; i2 * 2::int2; i4 + 1; i4 - 1; i4 * i2; i8 + 1; i8 * i4; -i4; i2 - i8;
    nullif(i4, 0) / -1; i8 / -1; i2 / -1::int2; 10 / i2; m / n; id % i2; i4::int2; i8::int4; huge::int8; odd::int;
    f8::int; far::int; sign(far * 10)::int; sign(far * 1e-10)::int; sign(1 / f8)::numeric; sign(far + far)::int;
    sign(far / 1e-5)::int; t::int; (jb->>'k')::numeric; i2::positive; huge::price; f8::numeric; abs(i8)";

const JOINS: [(&str, &str); 7] = [
    ("JOIN dim ON k = i4", "name"),
    ("LEFT JOIN dim ON k = i2", "name"),
    ("LEFT JOIN dim ON k = i8 AND rate > 1", "coalesce(rate, dp)"),
    ("JOIN dim ON k = dp AND name <> 'g1'", "rate"),
    ("JOIN words ON word = t", "size"),
    ("LEFT JOIN words ON word = v", "word"),
    (
        "LEFT JOIN dim ON k = i4 % 20 LEFT JOIN words ON word = t",
        "name || size",
    ),
];

pub struct Generator(ChaCha8Rng);

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self(ChaCha8Rng::seed_from_u64(seed))
    }

    fn below(&mut self, limit: usize) -> usize {
        self.0.random_range(0..limit)
    }

    pub fn pick<'a>(&mut self, list: &'a str) -> &'a str {
        let items = items(list);
        items[self.below(items.len())]
    }

    fn condition(&mut self, depth: u32) -> String {
        if depth == 0 || self.below(2) == 0 {
            return format!("({})", self.pick(CONDITIONS));
        }
        let (this, that) = (self.condition(depth - 1), self.condition(depth - 1));
        match self.below(4) {
            0 => format!("({this} AND {that})"),
            1 => format!("(NOT ({this} OR {that}))"),
            2 => format!("(({this} AND {that}) IS NOT FALSE)"),
            _ => format!("({this} OR {that})"),
        }
    }

    fn aggregate(&mut self, values: &str, functions: &str) -> String {
        let value = match (self.pick(values), self.below(6)) {
            (value, 0) => format!("CASE WHEN {} THEN {value} ELSE 0 END", self.condition(1)),
            (value, 1) => format!("coalesce({value}, id)"),
            (value, _) => value.to_owned(),
        };
        let call = format!("{}({value})", self.pick(functions));
        match self.below(3) {
            0 => format!("{call} FILTER (WHERE {})", self.condition(1)),
            _ => call,
        }
    }

    /// A query with `count` calls of some of `functions` on some of `values`.
    pub fn query(&mut self, table: &str, values: &str, functions: &str, count: usize) -> String {
        let (mut keys, mut outputs, mut from) = (Vec::new(), Vec::new(), table.to_owned());
        if let Some((join, key)) = JOINS.get(self.below(3 * JOINS.len())) {
            from = format!("{table} {join}");
            keys.push(*key);
            outputs.push((*key).to_owned());
        }
        for _ in 0..self.below(3) {
            let plain = self.pick(KEYS);
            let loose = LOOSE_KEYS.get(self.below(4 * LOOSE_KEYS.len()));
            let (key, shown) = loose.copied().unwrap_or((plain, plain));
            keys.push(key);
            outputs.push(shown.to_owned());
        }
        outputs.extend((0..count).map(|_| self.aggregate(values, functions)));
        let mut query = format!("SELECT {} FROM {from}", outputs.join(", "));
        if self.below(3) > 0 {
            query += &format!(" WHERE {}", self.condition(2));
        }
        if !keys.is_empty() {
            query += &format!(" GROUP BY {}", keys.join(", "));
        }
        if self.below(6) == 0 {
            query += " HAVING sum(m) > 300.123";
        }
        query
    }
}

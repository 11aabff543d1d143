//! Random aggregate queries over the star schema, each with whether it may be estimated.

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

const COLUMNS: &str =
    "id, order_id, store_id, product_id, sold_at, channel, quantity, amount, rating";

const FILTERS: &[&str] = &[
    "s.quantity > 3",
    "s.channel IS DISTINCT FROM 'web'",
    "s.amount < 40",
    "(s.rating > 2 OR s.store_id < 9)",
    "s.sold_at >= '2024-04-01'",
    "s.id % 3 <> 0",
    "s.product_id IN (SELECT product_id FROM products WHERE price > 5)",
    "s.store_id NOT IN (SELECT store_id FROM stores WHERE size = 1)",
    "EXISTS (SELECT FROM stores e WHERE e.store_id = s.store_id AND e.region_id <> 2)",
    "NOT EXISTS (SELECT FROM products e WHERE e.product_id = s.product_id AND e.price < 4)",
    "s.quantity < (SELECT max(price) FROM products e WHERE e.product_id = s.product_id)",
];

/// The text before and after the fact, a key that it adds, and whether the fact may still be sampled.
const JOINS: &[(&str, &str, &str, bool)] = &[
    (
        "",
        "JOIN stores t ON t.store_id = s.store_id",
        "t.size",
        true,
    ),
    (
        "",
        "LEFT JOIN stores u ON u.store_id = s.store_id AND u.size > 0",
        "u.region_id",
        true,
    ),
    (
        "",
        "JOIN (stores v JOIN regions r USING (region_id)) ON v.store_id = s.store_id",
        "r.region",
        true,
    ),
    (
        "",
        "JOIN products p ON p.product_id = s.product_id",
        "p.category",
        true,
    ),
    (
        "",
        "JOIN regions m ON m.region_id <= s.quantity % 3",
        "m.region",
        true,
    ),
    (
        "",
        "LEFT JOIN LATERAL (SELECT max(size) AS z FROM stores WHERE store_id < s.quantity) l ON true",
        "l.z",
        true,
    ),
    (
        "stores w RIGHT JOIN (",
        "CROSS JOIN (SELECT) one) ON w.store_id = s.store_id",
        "w.size",
        true,
    ),
    (
        "stores x LEFT JOIN (",
        "CROSS JOIN (SELECT) two) ON x.store_id = s.store_id",
        "x.size",
        false,
    ),
    (
        "",
        "FULL JOIN stores f ON f.store_id = s.store_id",
        "f.size",
        false,
    ),
    ("", "JOIN sales o ON o.id = s.order_id", "o.channel", false),
];

const KEYS: &[&str] = &[
    "s.channel",
    "s.quantity > 5",
    "s.store_id % 4",
    "date_trunc('quarter', s.sold_at)",
    "s.rating IS NULL",
];

const ARGUMENTS: &[&str] = &[
    "s.amount",
    "s.quantity",
    "s.rating",
    "s.quantity * s.amount",
    "s.id::bigint",
    "CASE WHEN s.quantity > 2 THEN s.amount END",
];

/// A query in parts, so that it can be written with plain aggregates or with intervals.
pub struct Query {
    with: Vec<String>,
    from: String,
    pub keys: Vec<&'static str>,
    group_by: String,
    /// The name, and the text after it.
    pub aggregates: Vec<(&'static str, String)>,
    pub estimable: bool,
}

impl Query {
    /// `extra` are more output columns, and `tail` follows GROUP BY.
    fn sql(&self, call: impl Fn(&str, &str) -> String, extra: &str, tail: &str) -> String {
        let with = if self.with.is_empty() {
            String::new()
        } else {
            format!("WITH {} ", self.with.join(", "))
        };
        let calls: Vec<String> = self
            .aggregates
            .iter()
            .map(|(name, rest)| call(name, rest))
            .collect();
        let (keys, calls) = (self.keys.join(", "), calls.join(", "));
        // The first column tells all groups apart, those of different grouping sets too.
        let label = if keys.is_empty() {
            "''".to_owned()
        } else {
            format!("ROW({keys}, grouping({keys}))::text")
        };
        format!(
            "{with}SELECT {label}, {calls}{extra} FROM {} {} {tail}",
            self.from, self.group_by
        )
    }

    pub fn plain(&self) -> String {
        self.sql(|name, rest| format!("{name}{rest}"), "", "")
    }

    /// Each aggregate gives two columns: the ends of its interval.
    pub fn with_intervals(&self) -> String {
        self.sql(
            |name, rest| format!("(approx_{name}_ci{rest}).low, (approx_{name}_ci{rest}).high"),
            "",
            "",
        )
    }
}

pub struct Generator(ChaCha8Rng);

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self(ChaCha8Rng::seed_from_u64(seed))
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.0).expect("there are choices")
    }

    fn some<T: Copy>(&mut self, choices: &[T], at_most: usize) -> Vec<T> {
        let count = self.0.random_range(0..=at_most);
        choices.sample(&mut self.0, count).copied().collect()
    }

    /// A FROM item with the columns of `sales`, and whether it may be sampled.
    fn fact(&mut self, depth: u32, with: &mut Vec<String>) -> (String, bool) {
        if depth == 0 {
            return (
                self.pick(&["sales", "sales", "large_sales", "guarded_sales"])
                    .to_owned(),
                true,
            );
        }
        let (inner, estimable) = self.fact(depth - 1, with);
        let select = format!("SELECT s.* FROM {inner} s WHERE {}", self.pick(FILTERS));
        match self.0.random_range(0..10) {
            0 => (format!("({select})"), estimable),
            1 => (format!("({select} ORDER BY -id)"), estimable),
            2 => (
                format!("(SELECT {COLUMNS} FROM {inner} s LEFT JOIN stores USING (store_id))"),
                estimable,
            ),
            3 => (
                format!("(WITH inside AS ({select}) TABLE inside)"),
                estimable,
            ),
            4..=6 => {
                let name = format!("c{}", with.len());
                with.push(format!(
                    "{name} AS {} ({select})",
                    self.pick(&["", "MATERIALIZED", "NOT MATERIALIZED"])
                ));
                (name, estimable)
            }
            7 => (
                format!("((SELECT DISTINCT * FROM archive) UNION ALL {select})"),
                estimable,
            ),
            8 => (
                format!("({select} UNION ALL SELECT * FROM {inner} s WHERE s.quantity = 1)"),
                estimable,
            ),
            _ => {
                let tail = self.pick(&[
                    "ORDER BY id LIMIT 300",
                    "UNION TABLE archive",
                    "EXCEPT ALL TABLE archive",
                ]);
                (format!("({select} {tail})"), false)
            }
        }
    }

    pub fn query(&mut self) -> Query {
        let mut with = Vec::new();
        let depth = self.0.random_range(0..=3);
        let (fact, mut estimable) = self.fact(depth, &mut with);
        let (mut from, mut keys) = (format!("{fact} s"), KEYS.to_vec());
        for (before, after, key, keeps) in self.some(JOINS, 2) {
            from = format!("{before}{from} {after}");
            keys.extend([key]);
            estimable &= keeps;
        }
        let filters = self.some(FILTERS, 2);
        if !filters.is_empty() {
            from = format!("{from} WHERE {}", filters.join(" AND "));
        }
        let keys = self.some(&keys, 2);
        let grouping = self.pick(&["", "", "ROLLUP", "CUBE"]);
        let group_by = if keys.is_empty() {
            String::new()
        } else {
            format!("GROUP BY {grouping} ({})", keys.join(", "))
        };
        let aggregates = (0..self.0.random_range(1..=3))
            .map(|_| self.aggregate())
            .collect();
        Query {
            with,
            from,
            keys,
            group_by,
            aggregates,
            estimable,
        }
    }

    fn aggregate(&mut self) -> (&'static str, String) {
        let name = self.pick(&["sum", "count", "avg"]);
        let argument = if name == "count" && self.0.random() {
            "*"
        } else {
            self.pick(ARGUMENTS)
        };
        let filter = self
            .0
            .random_bool(0.2)
            .then(|| format!(" FILTER (WHERE {})", self.pick(FILTERS)));
        (name, format!("({argument}){}", filter.unwrap_or_default()))
    }

    /// `query` with things that only an exact comparison can check, and in a fixed order.
    pub fn decorate(&mut self, query: &Query) -> String {
        let prefix = self.pick(&["", "approx_"]);
        let shared = query
            .with
            .len()
            .checked_sub(1)
            .map_or("archive".to_owned(), |last| format!("c{last}"));
        let other_reader = format!(", (SELECT bit_or(id) FROM {shared})");
        let extra = self.pick(&[
            "",
            "",
            ", rank() OVER (ORDER BY count(*))",
            ", sum(sum(s.quantity)) OVER ()",
            &other_reader,
        ]);
        let tail = self.pick(&[
            "ORDER BY 1",
            "HAVING count(*) > 20 ORDER BY 1",
            "ORDER BY sum(s.amount), 1 LIMIT 3",
        ]);
        query.sql(|name, rest| format!("{prefix}{name}{rest}"), extra, tail)
    }
}

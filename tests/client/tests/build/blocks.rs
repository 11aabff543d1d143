//! The building blocks' errors, warnings and privileges.

use crate::table;

#[test]
fn a_bad_weight_is_an_error() {
    let (_database, mut session) = table(100, "'a' AS label");
    for weight in [
        "id - 50",
        "'NaN'::float8",
        "'Infinity'::numeric",
        "0",
        "nullif(id, 3)",
        "label",
        "random()",
    ] {
        let sql = format!("SELECT approx.weighted_sample(NULL::t, 5, $w${weight}$w$)");
        assert!(session.error_message(&sql).contains("weight"), "{weight}");
    }
    assert!(
        session
            .error_message("SELECT approx.weighted_sample(NULL::t, 0)")
            .contains("size")
    );
    assert!(
        session
            .error_message("SELECT approx.weighted_sample(NULL::int, 1)")
            .contains("rowtype")
    );
    assert!(
        session
            .error_message("SELECT approx.weighted_sample(NULL::t, 1, filter => 'id')")
            .contains("filter")
    );
}

#[test]
fn rows_of_weight_zero_are_counted_and_never_drawn() {
    let (_database, mut session) = table(100, "id % 4 AS w");
    let drawn = session
        .rows("SELECT count(*), min((sampled).w) FROM approx.weighted_sample(NULL::t, 90, 'w')");
    assert_eq!(drawn, [["75", "1"]]);
    assert!(session.notices()[0].contains("25 rows have weight 0"));
}

#[test]
fn the_blocks_read_only_what_the_caller_may() {
    let (database, mut admin) = table(100, "id AS x");
    let reader = database.create_role("reader");
    let mut session = database.connect_as(&reader);
    let highest = "SELECT high FROM approx.outlier_thresholds('t', 'x', 0)";
    let drawn = "SELECT count(*) FROM approx.weighted_sample(NULL::t, 50)";
    assert_eq!(
        [session.sqlstate(highest), session.sqlstate(drawn)],
        ["42501"; 2]
    );
    admin.run(&format!(
        "GRANT SELECT ON t TO {reader}; ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON t USING (id <= 7)"
    ));
    assert_eq!([session.text(highest), session.text(drawn)], ["7"; 2]);
}

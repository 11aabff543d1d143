//! Small groups under `group_by`.

use crate::{assert_unbiased, create, table};

const COLUMNS: &str =
    "1 / random() AS x, nullif(floor(random() ^ 9 * 60), 59) AS g, least(id % 1500, 5) AS h";

#[test]
fn every_group_is_stored_whenever_the_budget_allows() {
    let (_database, mut session) = table(6000, COLUMNS);
    let groups = |relation: &str| {
        format!(
            "SELECT g, h, grouping(g) FROM {relation} GROUP BY GROUPING SETS (g, h) ORDER BY 1, 2, 3"
        )
    };
    for budget in [66, 70, 150, 600] {
        create(
            &mut session,
            &format!("'{{x}}', {budget}, group_by => '{{g, h}}', seed => {budget}"),
        );
        assert_eq!(session.notices(), [""; 0]);
        assert_eq!(
            session.rows(&groups("t_synopsis")),
            session.rows(&groups("t"))
        );
        assert!(session.value::<i64>("SELECT count(*) FROM t_synopsis") <= budget);
        session.run("SELECT approx.drop_synopsis('t')");
    }
}

#[test]
fn too_small_a_budget_is_told_what_would_do() {
    let (_database, mut session) = table(6000, COLUMNS);
    create(&mut session, "'{x}', 20, group_by => '{g}'");
    let warning = session.raw_notices().pop().unwrap();
    assert!(
        warning.hint().unwrap().contains("max_rows of 60"),
        "{warning}"
    );
}

#[test]
fn serving_groups_keeps_sums_unbiased() {
    let (_database, mut session) = table(6000, COLUMNS);
    create(&mut session, "'{x}', 300, group_by => '{g, h}'");
    assert_unbiased(&mut session, 30);
}

#[test]
fn groups_are_told_apart_by_sign_high_bits_and_pairs() {
    let (_database, mut session) = table(
        20_000,
        "1 AS x, CASE id WHEN 7 THEN -5.0 ELSE 5 END AS a, CASE id WHEN 9 THEN 4294967296 ELSE 1 END AS b",
    );
    for (entry, groups) in [("a", "2"), ("b", "2"), ("(a, b)", "3")] {
        create(
            &mut session,
            &format!("'{{x}}', 50, group_by => ARRAY['{entry}'], seed => 1"),
        );
        session.run("SELECT approx.refresh_synopsis('t', 2)");
        assert_eq!(
            session.text(&format!("SELECT count(DISTINCT {entry}) FROM t_synopsis")),
            groups
        );
        session.run("SELECT approx.drop_synopsis('t')");
    }
}

#[test]
fn a_workload_with_many_groupings_leaves_room_for_group_by() {
    let (_database, mut session) = table(20_000, "1 AS x, floor(random() ^ 4 * 1000) AS g");
    session.run(
        "SELECT approx.add_workload(format('SELECT sum(x) FROM t GROUP BY id %% %s', n))
         FROM generate_series(2, 30) AS n;
         SET maintenance_work_mem = '2MB'",
    );
    create(&mut session, "'{x}', 2000, group_by => '{g}', seed => 1");
    assert_eq!(session.notices(), [""; 0]);
    let groups = |relation: &str| format!("SELECT count(DISTINCT g) FROM {relation}");
    assert_eq!(
        session.text(&groups("t_synopsis")),
        session.text(&groups("t"))
    );
}

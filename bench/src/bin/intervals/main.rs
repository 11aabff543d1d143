//! Fits the constants of the confidence intervals on generated populations, and scores
//! the shipped ones on populations that no fit has seen. See `docs/intervals.md`.

mod fit;
mod population;
mod trial;

use std::error::Error;

use stats::estimator::Constants;

use fit::{Case, FIELDS, STATISTICS, Score};
use population::{Family, HELD_OUT, Population, TRAINING};
use trial::Sampling;

const ROWS: usize = 50_000;
const TRAINING_SAMPLES: u64 = 8;
const HELD_OUT_SAMPLES: u64 = 40;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let (files, []) = arguments.as_chunks() else {
        return Err("usage: intervals [CSV_FILE VALUE_COLUMN CATEGORY_COLUMN]...".into());
    };
    let mut held_out = generate(&HELD_OUT, ROWS, 100);
    for [path, value, category] in files {
        let read = Population::read(path, value, category);
        held_out.push(read.map_err(|error| format!("{path}: {error}"))?);
    }

    let training = fit::cases(&generate(&TRAINING, ROWS, 0), TRAINING_SAMPLES);
    let (shipped, mut ones) = (Constants::SHIPPED, Constants::SHIPPED);
    FIELDS.iter().for_each(|(_, field)| *field(&mut ones) = 1.0);
    let sets = [
        ("Shipped", shipped),
        ("Fitted from shipped", fit::fit(&training, shipped)),
        ("Fitted from ones", fit::fit(&training, ones)),
    ];
    print_header(&format!("Constant | {}", sets.map(|set| set.0).join(" | ")));
    for (name, field) in FIELDS {
        let values = sets.map(|(_, mut set)| format!("{:.2}", field(&mut set)));
        println!("| `{name}` | {} |", values.join(" | "));
    }

    let cases = fit::cases(&held_out, HELD_OUT_SAMPLES);
    for (title, cases) in [("Training", &training), ("Held out", &cases)] {
        let scores = sets.map(|(name, set)| (name.to_owned(), Score::of(cases, &set)));
        print_scores(title, scores);
    }
    let score = |keep: &dyn Fn(&&Case) -> bool| Score::of(cases.iter().filter(keep), &shipped);
    let of_population = |p: &Population| (p.name.clone(), score(&|case| case.population == p.name));
    print_scores("Population", held_out.iter().map(of_population));
    let of_sampling = |way| (format!("{way:?}"), score(&|case| case.sampling == way));
    print_scores("Sampling", Sampling::ALL.map(of_sampling));
    Ok(())
}

fn generate(families: &[Family], rows: usize, first_seed: u64) -> Vec<Population> {
    let generate = |(&family, seed)| Population::generate(family, rows, seed);
    families.iter().zip(first_seed..).map(generate).collect()
}

fn print_header(titles: &str) {
    let numbers = " ---: |".repeat(titles.matches('|').count());
    println!("\n| {titles} |\n| --- |{numbers}");
}

fn print_scores(title: &str, scores: impl IntoIterator<Item = (String, Score)>) {
    let columns = "Got an interval | Sum | Count | Average | Width, large / small | Worst class";
    print_header(&format!("{title} | {columns}"));
    let percent = |share: f64| format!("{:.1}%", 100.0 * share);
    for (name, score) in scores {
        let given = percent(score.widths.len() as f64 / score.asked as f64);
        let held = score.coverages().map(percent).join(" | ");
        let [large, small] = [false, true].map(|small| score.relative_width(small));
        let worst = score.worst().map(|((sampling, index, is_small), held)| {
            let (statistic, size) = (STATISTICS[index], if is_small { "small" } else { "large" });
            format!("{} ({sampling:?}, {statistic:?}, {size})", percent(held))
        });
        let worst = worst.unwrap_or_default();
        println!("| {name} | {given} | {held} | {large:.2} / {small:.2} | {worst} |");
    }
}

#[test]
fn the_shipped_constants_hold_and_the_search_narrows_cautious_ones() {
    let cases = fit::cases(&generate(&TRAINING[..1], 3000, 7), 1);
    let holds = |score: &Score| score.coverages().iter().all(|&x| x >= fit::CONFIDENCE);
    assert!(holds(&Score::of(&cases, &Constants::SHIPPED)));

    let mut cautious = Constants::SHIPPED;
    cautious.min_missing_draw *= 10.0;
    let [before, after] = [cautious, fit::fit(&cases, cautious)].map(|set| Score::of(&cases, &set));
    assert!(after.loss(0.0) < before.loss(0.0) - 0.5);
    assert!(holds(&after));
}

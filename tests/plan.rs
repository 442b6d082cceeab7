//! `epsfs plan`, run as a user runs it.

use std::process::{Command, Output};

use serde_json::{Value, json};

fn run(arguments: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_epsfs"));
    command.arg("plan").args(arguments.split_whitespace()).output().unwrap()
}

fn stdout(arguments: &str) -> String {
    let output = run(arguments);
    assert!(output.status.success() && output.stderr.is_empty(), "{arguments}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// Checks that the text fits 80 columns, and that it has each of `phrases`, however it is spaced.
fn assert_says(arguments: &str, phrases: &[&str]) -> String {
    let text = stdout(arguments);
    assert!(text.lines().all(|line| line.chars().count() <= 80), "{text}");
    let words = Vec::from_iter(text.split_whitespace()).join(" ");
    phrases.iter().for_each(|phrase| assert!(words.contains(phrase), "no {phrase:?} in\n{text}"));
    words
}

fn report(arguments: &str) -> Value {
    serde_json::from_str(&stdout(&format!("{arguments} --json"))).unwrap()
}

fn outer(q: u64, length: u64, distance: u64) -> String {
    format!("--q {q} --outer-length {length} --outer-distance {distance}")
}

#[test]
fn the_default_geometry_shows_the_codes_side_by_side() {
    assert_says(
        "",
        &[
            "16 nodes: 11 data and 5 parity. emscr rs coupled",
            "Storage overhead 1.455x 1.455x 1.455x Losses survived 5 5 5",
            "Sub-packetization, per block 729 1 256",
            "One node lost, in shards Read, mean 7.926 11.000 3.500",
            "Two nodes lost, in shards Read, mean 9.585 11.000 6.050",
            "Read, worst 10.000 11.000 6.500",
            "Moved, mean 10.319 12.000 7.050 Moved, worst 10.667 12.000 7.500",
            "Cut-set bound 6.000 6.000 6.000 Epsilon 0.720 1.000 0.175",
            "Two nodes lost: emscr reads 12.9% less and moves 14.0% less.",
            "Two nodes lost: coupled reads 45.0% less and moves 41.2% less.",
        ],
    );
}

#[test]
fn json_holds_the_figures_of_the_one_code_asked_for() {
    let report = report("--code coupled");
    let codes = report["measured"]["codes"].as_array().unwrap();
    assert_eq!((codes.len(), &codes[0]["code"]), (1, &json!("coupled")));
    assert_eq!(codes[0]["one_loss"]["read"], json!({"mean": 3.5, "worst": 3.5}));
    assert_eq!(codes[0]["two_losses"]["moved"], json!({"mean": 7.05, "worst": 7.5}));
    assert_eq!(codes[0]["two_losses"]["cut_set_bound"], 6.0);
    assert_eq!(report.get("formulas"), Some(&Value::Null));
}

#[test]
fn coupled_has_sections_of_three_at_parity_three() {
    let phrases = ["emscr rs coupled Storage", "One node lost: coupled reads 53.3% less"];
    assert_says("--nodes 8 --parity 3", &phrases);
    let code = &report("--nodes 12 --parity 3 --code coupled")["measured"]["codes"][0];
    assert_eq!((&code["code"], &code["sub_packetization"]), (&json!("coupled"), &json!(81)));
}

#[test]
fn a_geometry_that_saves_nothing_says_so() {
    assert_says(
        "--nodes 6",
        &[
            "4 data and 2 parity",
            "Two nodes lost: emscr saves nothing",
            "One node lost: coupled reads 37.5% less",
        ],
    );
}

#[test]
fn parity_one_does_not_survive_two_losses() {
    assert_says("--nodes 3", &["Two nodes lost: not survived", "coupled saves nothing"]);
    let report = report("--nodes 8 --parity 1");
    assert_eq!(report["measured"]["codes"][0].get("two_losses"), Some(&Value::Null));
}

#[test]
fn the_formulas_at_the_stored_size_stand_beside_the_measurements() {
    assert_says(
        &format!("{} --code rs", outer(4, 5, 4)),
        &[
            "Moved, mean 12.000",
            "Nodes, M 16 Parity, r 5",
            "3^C(q,2) 3645",
            "2qM + 1 129",
            "cut-set bound, at most 2.033",
            "here 1.667. For r = 5 that is the corollary's 5/3.",
            "the Singleton bound",
            "do not hold for q = 4 and r = 5",
        ],
    );
}

#[test]
fn sizes_too_large_to_store_show_only_the_formulas() {
    let arguments = format!("{} --nodes 49", outer(7, 8, 7));
    let words = assert_says(&arguments, &["only the formulas", "3^C(q,2) 83682825624"]);
    assert!(!words.contains("do not hold") && !words.contains("Singleton"), "{words}");

    let report = report(&arguments);
    let formulas = &report["formulas"];
    assert_eq!(report.get("measured"), Some(&Value::Null));
    assert_eq!(formulas["sub_packetization"]["exact"], 8 * 3u64.pow(21));
    assert_eq!(formulas["field_size"]["exact"], 2 * 49 * 7 + 1);
    let corollary = 5.0 / 6.0 * (3.0 + (2.0 - 7.0 / 8.0) * 2.0 * 47.0) / 48.0;
    assert!((formulas["epsilon_bound"].as_f64().unwrap() + 1.0 - corollary).abs() < 1e-12);
}

#[test]
fn the_bound_approaches_a_third_of_the_parity() {
    assert_says(&outer(65537, 65536, 65530), &["cut-set bound, at most 1.667"]);
    let nine = format!("{} --parity 9", outer(65537, 65536, 65530));
    assert_says(&nine, &["cut-set bound, at most 3.000", "here 3.000"]);
}

#[test]
fn no_size_overflows() {
    assert_says(&outer(16, 17, 16), &["3^C(q,2) about 3.05e58"]);
    assert_says(&outer(256, 10, 9), &["3^C(q,2) about 10^15574"]);
    let largest = outer(4_294_967_291, u32::MAX.into(), 1);
    assert_says(&largest, &["3^C(q,2) about 10^(4.40e18)", "cut-set bound, at most 3.333"]);
    assert!(report(&largest)["formulas"]["field_size"]["log10"].as_f64().unwrap() > 4e10);
}

#[test]
fn impossible_parameters_are_refused_with_the_cause() {
    let with = |more: &str| format!("{} {more}", outer(4, 5, 4));
    for (arguments, status, cause) in [
        ("--nodes 2".into(), 1, "must be from 3 to 16, not 2"),
        ("--nodes 17".into(), 1, "add --q, --outer-length and --outer-distance"),
        ("--parity 16".into(), 1, "parity must be from 1 to 15"),
        ("--code raid".into(), 2, "emscr, rs, coupled"),
        ("--q 4".into(), 2, "--outer-length"),
        ("--outer-distance 4".into(), 2, "--q"),
        (outer(1, 5, 4), 2, "--q"),
        (outer(1 << 40, 5, 4), 2, "--q"),
        (outer(4, 5, 0), 2, "--outer-distance"),
        (outer(6, 5, 4), 1, "prime power"),
        (outer(4, 5, 6), 1, "make --outer-distance at most --outer-length"),
        (outer(2, 5, 5), 1, "at least 3, not 2"),
        (outer(4, 100, 99) + " --nodes 16", 1, "at most 4 (the Plotkin bound)"),
        (with("--nodes 17"), 1, "at most 16 (the Singleton bound)"),
        (with("--nodes 0"), 1, "at least 3, not 0"),
        (with("--parity 1"), 1, "--parity must be at least 2"),
        (outer(7, 8, 7) + " --parity 49", 1, "less than the nodes, not 49"),
    ] {
        let output = run(&arguments);
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(status), "{arguments}: {message}");
        assert!(message.contains(cause) && output.stdout.is_empty(), "{arguments}: {message}");
    }
}

/// The forecast for one code, in units of the time to stream the rebuilt bytes at 200 MB/s.
fn rebuild_time(arguments: &str, code: &str, key: &str) -> Option<f64> {
    let forecast = &report(&format!("{arguments} --parity 2 --code {code}"))["rebuilds"][0];
    Some(forecast[key].as_f64()? / (forecast["rebuilt_bytes"].as_f64().unwrap() / 200e6))
}

#[test]
fn a_rebuild_takes_as_long_as_the_new_disk_or_the_link_or_all_disks_need() {
    let assert_within = |time: Option<f64>, range: std::ops::Range<f64>| {
        assert!(time.is_some_and(|time| range.contains(&time)), "{time:?} is not in {range:?}");
    };
    for code in ["rs", "emscr", "coupled"] {
        assert_within(rebuild_time("--disks 8x16TB", code, "new_disk_seconds"), 1.0..1.2);
        assert_within(
            rebuild_time("--disks 8x1T --speed 100MB/s", code, "new_disk_seconds"),
            2.0..2.2,
        );
        assert_eq!(rebuild_time("--disks 8x16TB", code, "free_space_seconds"), None);
        assert_within(
            rebuild_time("--disks 24x16TB --width 8", code, "free_space_seconds"),
            0.45..0.65,
        );
    }
    assert_eq!(rebuild_time("--disks 3x20T,4x1T --width 4", "rs", "free_space_seconds"), None);
    // The link carries the helpers' shards and the new one, at twice the speed of a disk.
    for (code, shards) in [("rs", 6.0), ("coupled", 3.5)] {
        let time = rebuild_time("--disks 8x16TB --link 400MB/s", code, "new_disk_seconds");
        assert_within(time, (shards + 1.0) / 2.0 - 0.01..(shards + 1.0) / 2.0 + 0.01);
    }
}

#[test]
fn rebuilds_are_compared_for_several_widths_and_bad_hardware_is_refused() {
    let rebuilds = report("--disks 20x16TB,4x8TB --parity 2 --code rs")["rebuilds"].clone();
    let widths = Vec::from_iter(rebuilds.as_array().unwrap().iter().map(|it| it["width"].clone()));
    assert_eq!(json!(widths), json!([16, 12, 8, 6]));
    assert!(rebuilds[0]["capacity_bytes"].as_u64() > rebuilds[1]["capacity_bytes"].as_u64());
    assert_says(
        "--disks 8x16TB --link 400MB/s",
        &["200 MB/s a disk with a 400 MB/s shared link", "rs 77.8 h -"],
    );
    assert_eq!(report("--disks 3x1K")["rebuilds"], json!([]));
    for (arguments, phrase) in [
        ("--disks 0x4T", "not a number of disks"),
        ("--disks 200x4T,200x4T", "255"),
        ("--disks 8x4T --width 17", "the width must be"),
        ("--disks 8x4T --width 0", "the width must be"),
        ("--disks 8x4T --width 3 --parity 3", "the width must be"),
        ("--disks 8x4T --speed 0", "not a size"),
        ("--disks 8x4T --link 400", "as in 400MB/s"),
        ("--link 400MB/s", "--disks"),
    ] {
        let output = run(arguments);
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && error.contains(phrase), "{arguments}: {error}");
    }
}

//! Campaigns that tell causes apart.

use crate::campaign::{RACY, faulty_corpus, findings, fuzz, report, run, text};
use crate::{cmmfuzz, has, known, script, write};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use std::path::Path;
use std::process::{Command, Stdio};
use tempfile::tempdir;

fn copy_sample(name: &str, to: &Path) {
    let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples").join(name);
    assert!(Command::new("cp").arg("-r").arg(sample).arg(to).status().unwrap().success());
}

/// Runs a campaign on the programs, each of which must come out under its bug's name, in one finding for each name.
fn assert_recognised(cc: &str, programs: &[(&str, &str)]) {
    assert_recognised_with(cc, &[], programs);
}

fn assert_recognised_with(cc: &str, further: &[&str], programs: &[(&str, &str)]) {
    if !has(cc.split(' ').next().unwrap()) {
        return;
    }
    let (dir, corpus) = (tempdir().unwrap(), tempdir().unwrap());
    for (file, _) in programs {
        let source = std::fs::read_to_string(known(&format!("{file}.c"))).unwrap();
        write(&corpus, &format!("{file}.c"), format!("// From {file}.\n{source}"));
    }
    let campaign =
        |flags: &str| run(fuzz(dir.path(), cc, flags).args(further).arg("--corpus").arg(corpus.path())).status;
    assert_eq!(campaign(&format!("--functions {} --reduce-share 0", programs.len())), 1);
    assert_eq!(campaign("--functions 0 --suppress-known-bugs"), 0);

    let (report, page) = (report(dir.path()), include_str!("../../docs/bugs.md"));
    let mut seen = Vec::new();
    for finding in findings(&report) {
        let name = finding["known_bug"]["name"].as_str().unwrap_or_else(|| panic!("uncatalogued: {finding}"));
        assert!(page.contains(name) && finding["known_bug"]["link"].as_str().is_none_or(|link| page.contains(link)));
        assert!(seen.iter().all(|(_, other)| *other != name), "{name} has two findings");
        for sample in finding["samples"].as_array().unwrap() {
            let source = std::fs::read_to_string(dir.path().join(text(&sample["source"]))).unwrap();
            seen.push((programs.iter().find(|it| source.starts_with(&format!("// From {}.", it.0))).unwrap().0, name));
        }
    }
    let mut expected = programs.to_vec();
    expected.sort_unstable();
    seen.sort_unstable();
    seen.dedup();
    assert_eq!(seen, expected);
}

#[test]
fn the_catalogue_names_the_bugs_of_gcc() {
    assert_recognised(
        "gcc-12 -O3",
        &[
            ("predcom_through_pointer", "gcc-predictive-commoning"),
            ("if_converted_store_vectorised", "gcc-blended-store"),
            ("dse_across_sync_call", "gcc-static-across-call"),
            ("own_static_kept_across_lock", "gcc-static-across-call"),
            ("operand_reloaded_after_rmw", "gcc-operand-reloaded"),
            ("volatile_self_copy_dropped", "gcc-volatile-load-deleted"),
            ("volatile_store_dropped", "gcc-volatile-store-dropped"),
            ("volatile_member_read_by_vector", "gcc-volatile-read-by-vector"),
            ("volatile_bitfield_load_widened", "gcc-volatile-bit-field-widened"),
            ("volatile_loads_jammed", "gcc-volatile-jammed"),
            ("vectorised_despite_alias", "gcc-vectorised-despite-alias"),
            ("squaring_vectorised", "gcc-false-reduction"),
            ("do_while_extra_round", "gcc-extra-round"),
            ("bool_from_signed_bits", "gcc-bool-from-signed-bits"),
        ],
    );
    assert_recognised("gcc-12 -Os", &[("volatile_member_read_by_wider_move", "gcc-volatile-read-by-wider-move")]);
}

#[test]
fn the_catalogue_names_the_bugs_of_clang() {
    assert_recognised(
        "clang-22",
        &[
            ("dse_across_sync_call", "clang-static-across-call"),
            ("load_reused_across_sync_by_pointer", "clang-callee-through-pointer"),
            ("result_written_before_acquire", "clang-result-built-in-place"),
            ("acquiring_call_dropped", "clang-acquiring-call-dropped"),
            ("reading_call_reused", "clang-reading-call-reused"),
            ("failure_order_ignored", "clang-failure-order-ignored"),
            ("memmove_dropped", "clang-memmove-dropped"),
            ("rmw_or0_dropped", "clang-idle-rmw-dropped"),
            ("volatile_rmw_dropped", "clang-volatile-rmw-dropped"),
            ("volatile_rmw_to_load", "clang-volatile-rmw-to-load"),
            ("atomic_store_torn", "clang-atomic-store-split"),
            ("volatile_load_skipped_cmov", "clang-volatile-load-branched-over"),
            ("volatile_member_read_with_bitfield", "clang-volatile-beside-bit-field"),
        ],
    );
    assert_recognised("clang-22 -O2 -flto", &[("load_reused_across_sync_call", "clang-static-across-call")]);
    assert_recognised(
        "clang-14",
        &[
            ("copy_dropped_across_sync", "clang-copy-dropped"),
            ("memset_forwarded_across_sync", "clang-memset-forwarded"),
            ("rmw_or0_to_load", "clang-idle-rmw-to-load"),
            ("xchg_to_store", "clang-exchange-to-store"),
            ("bitfield_store_overrun_o2", "clang-bit-field-overrun"),
        ],
    );
}

#[test]
fn the_catalogue_names_the_bugs_of_the_front_end() {
    assert_recognised_with(
        "clang-22",
        &["--reference", "gcc -O0"],
        &[
            ("atomic_compound_misconverted", "clang-atomic-compound-misconverted"),
            ("atomic_bool_loops", "clang-atomic-bool-loops"),
        ],
    );
}

#[test]
fn the_catalogue_names_the_bugs_on_risc_v() {
    if has("qemu-riscv64") {
        assert_recognised(
            "riscv64-linux-gnu-gcc",
            &[("exchange_ordered_as_its_failure", "gcc-exchange-ordered-as-failure")],
        );
        assert_recognised(
            "clang-22 --target=riscv64-linux-gnu",
            &[("volatile_load_narrowed", "clang-volatile-load-narrowed")],
        );
    }
}

#[test]
fn a_rare_fault_with_the_shape_of_a_frequent_one_gets_its_own_finding_and_comes_first() {
    if !has("gcc") {
        return;
    }
    let (folder, corpus) = (tempdir().unwrap(), tempdir().unwrap());
    // When it optimises, it has a function that sets `rare` write `bystander` back too.
    let plant = r#"sed 's/rare = 1;/& __asm__("orl $0, bystander(%rip)");/' "$word" >"$word.planted.c""#;
    let each = format!(r#"case $word in *.c) {plant}; word=$word.planted.c;; esac; set -- "$@" "$word"; shift"#);
    let cc = script(&folder, "cc", &format!("case \"$*\" in *-O2*) for word; do {each}; done;; esac\nexec gcc \"$@\""));
    let (dir, cc) = (folder.path().join("out"), format!("{} -O2 -fallow-store-data-races", cc.display()));
    let campaign =
        |flags: &str| run(fuzz(&dir, &cc, flags).args(["--reduce-share", "0", "--corpus"]).arg(corpus.path()));
    let frequent = std::fs::read_to_string(known("loop_store_promoted.c")).unwrap();
    for number in 0..3 {
        write(&corpus, &format!("{number}.c"), format!("{frequent}int unused_{number};\n"));
    }
    assert_eq!(campaign("--functions 3 --suppress-known-bugs").status, 0);
    write(&corpus, "rare.c", "int rare, bystander;\nvoid test(void) { rare = 1; }\n");
    let output = campaign("--functions 4 --suppress-known-bugs");

    let report = report(&dir);
    let [rare, frequent] = findings(&report) else { panic!("{}", output.stdout) };
    assert_eq!((&rare["location"], &rare["hits"], &rare["known_bug"]), (&"bystander".into(), &1.into(), &Value::Null));
    assert_eq!((&frequent["hits"], &frequent["known_bug"]["name"]), (&3.into(), &"gcc-store-motion-races".into()));
    assert_eq!(rare["descriptions"][1], frequent["descriptions"][1], "the two differ in kind or shape");
    assert!(
        output.status == 1 && output.stdout.contains(&format!("reduce {}", dir.join(text(&rare["source"])).display()))
    );
}

#[test]
fn a_compiler_without_a_bug_has_no_fault_filed_under_it() {
    if !has("gcc") {
        return;
    }
    let (folder, corpus) = (tempdir().unwrap(), tempdir().unwrap());
    let source = std::fs::read_to_string(known("loop_store_promoted.c")).unwrap();
    write(&corpus, "own.c", format!("#pragma GCC optimize \"allow-store-data-races\"\n{source}"));
    run(fuzz(folder.path(), "gcc -O2", "--functions 1 --corpus").arg(corpus.path()));
    let report = report(folder.path());
    let [finding] = findings(&report) else { panic!("{report}") };
    assert_eq!((&finding["known_bug"], &finding["cause"]["culprit"]), (&Value::Null, &"tree-lim".into()));
}

#[test]
fn a_stopped_campaign_shows_its_untriaged_hits_and_a_resume_takes_them_up() {
    if !has("gcc") {
        return;
    }
    let (folder, corpus) = (tempdir().unwrap(), faulty_corpus());
    let (dir, reached) = (folder.path().join("out"), folder.path().join("reached"));
    let stall = format!("case \"$*\" in *-fno-tree-loop-im*) mkdir {reached:?} 2>/dev/null && sleep 100;; esac");
    let cc =
        format!("{} -fallow-store-data-races", script(&folder, "cc", &format!("{stall}\nexec gcc \"$@\"")).display());
    let mut command = fuzz(&dir, &cc, "--functions 1 --corpus");
    let mut child = command.arg(corpus.path()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    while !reached.exists() {
        assert!(child.try_wait().unwrap().is_none(), "the campaign ended before it tried a cure");
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
    let summary = String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap();
    assert!(summary.contains("untriaged  1 hit: fail invented-store"), "{summary}");
    assert_eq!((&report(&dir)["untriaged"], findings(&report(&dir)).len()), (&1.into(), 0));

    assert_eq!(run(&mut fuzz(&dir, &cc, "--functions 0")).status, 1);
    let report = report(&dir);
    assert_eq!([&report["functions"], &report["untriaged"], &findings(&report)[0]["hits"]], [1, 0, 1]);
    assert!(report["triage_cpu_seconds"].as_f64() > Some(0.0));
}

#[test]
fn a_finding_from_before_there_were_causes_keeps_its_id_and_mark_and_gains_its_cause() {
    if !has("gcc") {
        return;
    }
    let (folder, corpus) = (tempdir().unwrap(), faulty_corpus());
    let dir = folder.path().join("out");
    copy_sample("campaign-by-shape", &dir);
    let before = report(&dir);
    write(&corpus, "second.c", "#include \"first.c\"\nint more;\n");
    let output = run(fuzz(&dir, RACY, "--functions 2 --stop-on-first --corpus").arg(corpus.path()));
    assert!(output.status == 0 && !output.stdout.contains("fail["), "{}", output.stdout);

    let after = report(&dir);
    let ([old], [new]) = (findings(&before), findings(&after)) else { panic!("{after}") };
    assert_eq!((&old["known_bug"], &old["status"]), (&Value::Null, &"known".into()));
    assert_eq!([&new["id"], &new["status"], &new["link"]], [&old["id"], &old["status"], &old["link"]]);
    assert_eq!((&new["hits"], &new["known_bug"]["name"]), (&2.into(), &"gcc-store-motion-races".into()));
    assert!(new["descriptions"].as_array().unwrap().contains(&old["descriptions"][0]));
    assert!(cmmfuzz(&[&"report", &dir, &"--format", &"html"]).stdout.contains(text(&new["known_bug"]["link"])));
}

//! `cmmfuzz reduce`, apart from its witnesses.

use crate::{cmmfuzz, command, finish, has, known, script, write};
use std::fs::read_to_string;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use tempfile::{TempDir, tempdir};

const RACY: &str = "gcc -O2 -fallow-store-data-races";

/// A campaign, and its largest sample of an invented store.
fn campaign() -> (TempDir, PathBuf) {
    let folder = tempdir().unwrap();
    let cc = format!("{RACY} -fno-common");
    cmmfuzz(&[
        &"fuzz",
        &"--cc",
        &cc,
        &"--seed=1",
        &"--functions=400",
        &"--blind",
        &"--reduce-share=0",
        &"--out",
        &folder.path(),
    ]);
    let report = cmmfuzz(&[&"report", &folder.path(), &"--format=json"]).json();
    let invented = report["findings"].as_array().unwrap().iter().filter(|it| it["kind"] == "invented-store");
    let sources = invented.map(|it| folder.path().join(it["source"].as_str().unwrap()));
    let source = sources.max_by_key(|path| path.metadata().unwrap().len()).unwrap();
    (folder, source)
}

fn kind_in(file: &Path) -> String {
    cmmfuzz(&[&"check", &file, &"--cc", &RACY, &"--json"]).json()["findings"][0]["kind"].as_str().unwrap_or("").into()
}

/// A folder for `PATH` in which there is gcc, and no reducer.
fn only_gcc() -> TempDir {
    let (folder, path) = (tempdir().unwrap(), std::env::var_os("PATH").unwrap());
    for name in ["gcc", "as", "ld", "ld.bfd", "sh", "realpath", "setarch", "grep", "mv"] {
        let found = std::env::split_paths(&path).map(|it| it.join(name)).find(|it| it.exists());
        found.into_iter().for_each(|real| std::os::unix::fs::symlink(real, folder.path().join(name)).unwrap());
    }
    folder
}

#[test]
fn a_finding_becomes_a_small_program_a_witness_and_a_report() {
    let ((campaign, source), out) = (campaign(), tempdir().unwrap());
    let output = cmmfuzz(&[&"reduce", &source, &"--attach", &"--quiet", &"--out", &out.path()]);
    assert_eq!((output.status, &*output.stdout, &*output.stderr), (0, "", ""));
    let reduced = read_to_string(out.path().join("reduced.c")).unwrap();
    assert!(reduced.len() < read_to_string(&source).unwrap().len() && reduced.lines().count() <= 15, "{reduced}");
    assert_eq!(kind_in(&out.path().join("reduced.c")), "invented-store");
    let report = read_to_string(out.path().join("report.md")).unwrap();
    assert!(report.contains(&format!("{RACY} -S reduced.c")) && !report.contains("-fno-common"), "{report}");
    assert!(report.contains("Confirmed.") && report.contains("**yes**") && report.contains(">> "), "{report}");

    let findings = cmmfuzz_corpus::load(campaign.path()).unwrap().findings;
    let attached = &findings.iter().find_map(|group| group.reduction.as_ref()).unwrap().reduction;
    assert!(attached.source == reduced && attached.culprit.starts_with("-f") && !attached.key.is_empty());
    assert_eq!(Vec::from_iter(attached.files.keys()), ["report.md", "witness.c"]);
}

#[test]
fn a_finding_that_is_gone_is_marked_as_tried() {
    let (campaign, source) = campaign();
    let output = cmmfuzz(&[&"reduce", &source, &"--cc=gcc -O0", &"--attach"]);
    assert!(output.status == 2 && output.stderr.contains("nothing to reduce"), "{}", output.stderr);
    let findings = cmmfuzz_corpus::load(campaign.path()).unwrap().findings;
    assert_eq!(findings.iter().find_map(|group| group.reduction.as_ref()).unwrap().reduction.key, "");
}

#[test]
fn ctrl_c_keeps_the_best_result() {
    let ((_campaign, source), out) = (campaign(), tempdir().unwrap());
    let mut reduce = command();
    reduce.arg("reduce").arg(&source).arg("--out").arg(out.path()).stdout(Stdio::null()).stderr(Stdio::piped());
    let mut child = reduce.spawn().unwrap();
    let mut progress = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert!(progress.any(|line| line.contains("candidates")));
    assert!(Command::new("kill").args(["-INT", &child.id().to_string()]).status().unwrap().success());
    assert!(progress.last().unwrap().contains("interrupted") && child.wait().unwrap().success());
    assert_ne!(read_to_string(out.path().join("reduced.c")).unwrap(), read_to_string(source).unwrap());
    assert_eq!(kind_in(&out.path().join("reduced.c")), "invented-store");
}

#[test]
fn bad_input_is_explained() {
    let folder = tempdir().unwrap();
    let faulty = write(&folder, "reduced.c", read_to_string(known("loop_store_promoted.c")).unwrap());
    for (input, flag, message) in [
        (known("bitfield_neighbour.c"), "--quiet", "passes"),
        (folder.path().into(), "--quiet", "is not a finding"),
        (folder.path().join("absent.c"), "--quiet", "cannot read"),
        (faulty.clone(), "--attach", "--attach needs a finding"),
        (faulty.clone(), "--kind=torn-atomic", "but fail[invented-store]"),
        (faulty, "--quiet", "would overwrite"),
    ] {
        let output = cmmfuzz(&[&"reduce", &input, &flag, &"--cc", &RACY, &"--out", &folder.path()]);
        assert!(output.status == 2 && output.stderr.contains(message), "{message}: {}", output.stderr);
    }
}

#[test]
fn the_script_rejects_other_faults_and_undefined_behaviour() {
    let (folder, out) = (tempdir().unwrap(), tempdir().unwrap());
    write(&folder, "data.h", "#pragma once\nint used = 8, faults, samples[16];\n");
    let body = "for (int i = 0; i < used; i++) if (samples[i] < 0) faults += 3;";
    let file = write(&folder, "it's.c", format!("#include \"data.h\"\nvoid test(void) {{ {body} }}\n"));
    assert_eq!(cmmfuzz(&[&"reduce", &file, &"--cc", &RACY, &"--script-only", &"--out", &out.path()]).status, 0);
    let program = read_to_string(out.path().join("reduced.c")).unwrap();
    let accepts = |text: String| {
        write(&out, "reduced.c", text);
        finish(Command::new("sh").arg("interesting.sh").current_dir(out.path())).status == 0
    };
    assert!(accepts(program.clone()));
    assert!(!accepts(program.replace("if (samples[i] < 0)", "")));
    assert!(!accepts(program.replace("int used", "used")));
    assert!(!accepts(program.replace(body, &format!("{body} samples[0] = 1 << (used + 32);"))));
    assert!(!accepts(read_to_string(known("dse_across_sync_call.c")).unwrap()));
}

#[test]
fn other_files_go_through_a_reducer_or_are_reported_whole() {
    let (path, out) = (only_gcc(), tempdir().unwrap());
    let reduce = || {
        let mut reduce = command();
        reduce.arg("reduce").arg(known("loop_store_promoted.c")).args(["--cc", RACY, "--out"]).arg(out.path());
        (finish(reduce.env("PATH", path.path())), read_to_string(out.path().join("reduced.c")).unwrap())
    };
    let (output, reduced) = reduce();
    assert!(output.stdout.contains("apt install cvise") && output.stdout.contains("witness: confirmed"));
    assert!(reduced.contains("/*") && out.path().join("report.md").exists());

    // Takes the arguments that C-Vise and C-Reduce do, and deletes the comment.
    script(&path, "creduce", r#"grep -v '^/' "$5" >less && "$4" less && mv less "$5""#);
    let (output, reduced) = reduce();
    assert!(!output.stdout.contains("note:") && !reduced.contains("/*"), "{}", output.stdout);
}

/// The report on a known bug, and what `reduce` printed, with no reducer and only these compilers.
fn report_on(file: &Path, compiler: &str, others: &[&str]) -> (String, String) {
    let (path, out, all) = (only_gcc(), tempdir().unwrap(), std::env::var_os("PATH").unwrap());
    for name in others.iter().chain([&compiler]) {
        let real = std::env::split_paths(&all).map(|it| it.join(name)).find(|it| it.exists()).unwrap();
        let _ = std::os::unix::fs::symlink(real, path.path().join(name));
    }
    let output = finish(
        command().arg("reduce").arg(file).args(["--cc", compiler, "--out"]).arg(out.path()).env("PATH", path.path()),
    );
    (read_to_string(out.path().join("report.md")).expect(&output.stderr), output.stdout)
}

#[test]
fn a_stale_load_is_reported_with_its_use_its_callee_its_ir_and_its_name() {
    if has("clang-22") {
        let (report, printed) = report_on(&known("load_reused_across_sync_call.c"), "clang-22", &[]);
        let marked = report.lines().find(|line| line.starts_with(">>  ")).unwrap();
        assert!(marked.contains("after(%rip)") && report.contains("   handshake:"), "{report}");
        let (before, after) = report.split_once("Before the pass").unwrap().1.split_once("What it changes").unwrap();
        assert_eq!([before, after].map(|ir| ir.matches("load i32, ptr @note").count()), [2, 1], "{report}");
        assert!(printed.contains("known:   clang-") && report.contains("of cmmfuzz's catalogue: https://"), "{report}");
    }
}

#[test]
fn a_version_that_fails_in_another_way_says_so() {
    if has("clang-22") {
        let folder = tempdir().unwrap();
        let faults = "#ifdef __clang__\nBAD(port = 1, );\n#else\nport = 1; BAD(, ONCE(x) = ONCE(x));\n#endif";
        let program = format!("{}volatile int port; int x;\nvoid test(void) {{\n{faults}\n}}\n", crate::FAULT_MACROS);
        let (report, _) = report_on(&write(&folder, "two.c", program), "clang-22", &[]);
        assert!(report.contains("| fails in another way: invented-store |"), "{report}");
    }
}

#[test]
fn a_message_names_the_volatile_member_and_not_its_neighbour() {
    if has("gcc-12") {
        let result =
            cmmfuzz(&[&"check", &known("volatile_member_read_by_vector.c"), &"--cc=gcc-12 -O3", &"--json"]).json();
        assert_eq!(result["findings"][0]["location"], "channels[0].port");
    }
}

#[test]
fn a_reducer_gets_only_the_failing_entry_point() {
    let (path, folder, out) = (only_gcc(), tempdir().unwrap(), tempdir().unwrap());
    let spare =
        "int spare;\nstatic int twice(void) { return 2 * spare; }\nvoid test_spare(void) { spare = twice(); }\n";
    let faulty = read_to_string(known("loop_store_promoted.c")).unwrap().replace("void test(", "void count(");
    let (first, second) = (write(&folder, "a.c", format!("{spare}{faulty}")), write(&folder, "b.c", "int unused;\n"));
    let given = folder.path().join("given");
    script(&path, "cvise", &format!(r#"grep -h '' "$5" "$6" >'{}'"#, given.display()));
    let mut reduce = command();
    reduce.arg("reduce").args([first, second]).args(["--cc", RACY, "--entry=count", "--out"]).arg(out.path());
    let output = finish(reduce.env("PATH", path.path()));
    assert!(output.stdout.contains("witness: confirmed"), "{}{}", output.stdout, output.stderr);
    let given = read_to_string(given).unwrap();
    assert!(given.contains("void count(") && !given.contains("spare") && !given.contains("unused"), "{given}");
    let files = ["reduced-1.c", "reduced-2.c"].map(|name| out.path().join(name));
    assert_eq!(cmmfuzz(&[&"check", &files[0], &files[1], &"--cc", &RACY]).status, 1);
}

#[test]
fn the_culprit_is_the_pass_that_makes_the_fault() {
    let path = only_gcc();
    for (file, compiler, culprit) in [
        ("dse_across_sync_call.c", "gcc-12", "ipa-static-var"),
        ("atomic_store_torn.c", "clang-22", "codegenprepare"),
        ("load_reused_across_sync_by_pointer.c", "clang-19", "EarlyCSEPass"),
    ] {
        if has(compiler) {
            let (out, all) = (tempdir().unwrap(), std::env::var_os("PATH").unwrap());
            let real = std::env::split_paths(&all).map(|it| it.join(compiler)).find(|it| it.exists()).unwrap();
            let mut reduce = command();
            reduce.arg("reduce").arg(known(file)).arg("--cc").arg(real).arg("--out").arg(out.path());
            let output = finish(reduce.env("PATH", path.path()));
            assert!(output.stdout.contains(&format!("culprit: {culprit}\n")), "{}{}", output.stdout, output.stderr);
        }
    }
}

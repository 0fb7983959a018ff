//! `--help`, completions and manual pages cover every command.

use crate::cmmfuzz;

fn commands() -> Vec<String> {
    let help = cmmfuzz(&[&"--help"]).stdout;
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let names: Vec<_> = names.filter(|name| !["", "help"].contains(name)).map(String::from).collect();
    assert!(names.contains(&"check".into()), "{help}");
    names
}

#[test]
fn every_command_has_an_example() {
    for name in commands() {
        let help = cmmfuzz(&[&name, &"--help"]).stdout;
        let examples = help.split_once("\nExample").map_or("", |(_, examples)| examples);
        assert!(examples.contains(&format!("cmmfuzz {name}")), "{help}");
    }
}

#[test]
fn completions_know_every_command() {
    for shell in ["bash", "zsh", "fish"] {
        let script = cmmfuzz(&[&"completions", &shell]).stdout;
        assert!(script.contains("baseline") && commands().iter().all(|name| script.contains(name)), "{shell}");
    }
}

#[test]
fn every_command_has_a_manual_page() {
    let folder = tempfile::tempdir().unwrap();
    let pages = folder.path().join("man1");
    assert_eq!(cmmfuzz(&[&"man", &"--out", &pages]).status, 0);
    assert!(cmmfuzz(&[&"man"]).stdout.contains(".TH cmmfuzz 1"));
    for name in commands() {
        let page = std::fs::read_to_string(pages.join(format!("cmmfuzz-{name}.1"))).unwrap();
        assert!(page.contains("Example"), "{page}");
    }
    assert!(cmmfuzz(&[&"man", &"regress"]).stdout.contains("baseline"));
    assert_eq!(cmmfuzz(&[&"man", &"nonsense"]).status, 2);
}

//! Drives the pages in headless Chromium.

use crate::matrix::{case, gccs};
use cmmfuzz_reports::{Matrix, campaign_html, matrix_html, matrix_junit};
use std::os::unix::fs::MetadataExt;
use std::process::Command;

const HARNESS: &str = r#"
const $ = selector => document.querySelector(selector);
const all = selector => [...document.querySelectorAll(selector)];
const filter = (name, value) => {
  const field = $(`[name=${name}]`);
  field[field.type === "checkbox" ? "checked" : "value"] = value;
  field.dispatchEvent(new Event("input", { bubbles: true }));
  return all("tbody tr").filter(row => row.checkVisibility()).length;
};
const press = key => document.activeElement.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true }));
const seen = [];
"#;

/// Runs `script` in `page`, and compares what it pushed onto `seen` with `expected`.
fn assert_seen(page: &str, script: &str, expected: &str) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("page.html");
    let driver = format!(
        "{HARNESS}try {{ {script} }} catch (error) {{ seen.push(error); }} document.body.textContent = seen.join('; ');"
    );
    std::fs::write(&path, page.replace("</body>", &format!("<script>{driver}</script></body>"))).unwrap();
    let is_root = path.metadata().unwrap().uid() == 0;
    let output = Command::new("chromium")
        .args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync", "--dump-dom"])
        .args(["--disable-background-networking", "--disable-component-update"])
        .args(is_root.then_some("--no-sandbox"))
        .arg(format!("--user-data-dir={}", dir.path().join("profile").display()))
        .arg(&path)
        .output();
    let Ok(output) = output else {
        assert_ne!(std::env::var("CI").as_deref(), Ok("true"), "chromium is not installed");
        return eprintln!("skipped: chromium is not installed");
    };
    let document = String::from_utf8_lossy(&output.stdout);
    let body = document.split_once("<body>").and_then(|(_, rest)| rest.split_once("</body>"));
    assert_eq!(body.map(|(body, _)| body.trim()), Some(expected), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn a_matrix_of_a_thousand_cases_filters_and_opens() {
    let letters = |number: usize| if number.is_multiple_of(10) { "ppfnopp" } else { "ppppppp" };
    let cases = (0..1000).map(|number| case(&format!("case{number}.c"), letters(number))).collect();
    let page = matrix_html(&Matrix::new(gccs(&["7", "8", "9", "10", "11", "12", "13"]), cases));
    let script = r#"
        seen.push(filter("differs", true), filter("differs", false), filter("verdict", "fail"), filter("column", "1"));
        seen.push(filter("column", "3"), filter("kind", "lost-store"), filter("kind", ""), filter("text", "CASE99"));
        filter("text", "");
        $("button[tabindex='0']").focus();
        ["ArrowDown", "ArrowRight", "ArrowRight"].forEach(press);
        document.activeElement.click();
        seen.push($("dialog").open, $('#subject').textContent, all(".traces path").length);
        seen.push(...[".eliminated s", ".eliminated b", ".violation span", ".assembly .offending span", ".source .offending"]
            .map(selector => $(selector).textContent.trim()));
    "#;
    let expected = "100; 1000; 100; 0; 100; 0; 100; 1; true; case10.c with gcc-9 -O2; 3; \
                    load a = 0; eliminated: RaR; store g = 7; mov [g], eax; if (a + b + a) g++;";
    assert_seen(&page, script, expected);
}

const OPEN_EVERYTHING: &str = r#"
    for (const button of all("tbody button")) {
        button.click();
        seen.push($('#detail').textContent.includes("<img src=x") && !$("img"));
        $("dialog").close();
    }
"#;

#[test]
fn hostile_text_stays_text_in_the_matrix_and_in_junit() {
    let matrix = crate::matrix::hostile();
    let junit = serde_json::to_string(&matrix_junit(&matrix)).unwrap();
    let script = format!(
        "{OPEN_EVERYTHING} const xml = new DOMParser().parseFromString({junit}, 'text/xml');
         seen.push(...['parsererror', 'testcase', 'failure'].map(name => xml.querySelectorAll(name).length));"
    );
    assert_seen(&matrix_html(&matrix), &script, "true; true; true; 0; 3; 1");
}

#[test]
fn a_campaign_page_filters_and_keeps_hostile_text_as_text() {
    let dir = tempfile::tempdir().unwrap();
    let script = format!("{OPEN_EVERYTHING} seen.push(filter('text', 'rewritten'), all('.chart polyline').length);");
    assert_seen(&campaign_html(&crate::campaign::hostile(dir.path())), &script, "true; true; 1; 3");
}

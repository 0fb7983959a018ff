//! Lists the files of `known/`, so that adding one there is enough to build it in.

use std::path::Path;

fn main() -> std::io::Result<()> {
    println!("cargo::rerun-if-changed=known");
    let mut entries = Vec::new();
    for entry in std::fs::read_dir("known")? {
        let name = entry?.file_name().into_string().expect("the names in known/ are UTF-8");
        let path = format!("/known/{name}");
        entries.push(format!("({name:?}, include_str!(concat!(env!(\"CARGO_MANIFEST_DIR\"), {path:?}))),\n"));
    }
    entries.sort();
    let out = std::env::var_os("OUT_DIR").expect("cargo sets OUT_DIR");
    std::fs::write(Path::new(&out).join("known.rs"), format!("&[\n{}]\n", entries.concat()))
}

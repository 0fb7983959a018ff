//! A folder of each format stays here as it was written. It must always load.

use crate::samples::*;
use cmmfuzz_corpus::{Status, finding_id, load};
use std::path::Path;

#[test]
fn a_folder_of_format_1_loads_untouched() {
    let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-1");
    let snapshot = load(&dir).unwrap();
    assert_eq!((&snapshot.damaged[..], &snapshot.settings[..]), (&[][..], &[settings(), settings()][..]));
    assert_eq!((snapshot.counters.functions, snapshot.kept_programs), (30, 1));
    let group = snapshot.find(&finding_id(&sample("a", 0).finding, "gcc")).unwrap();
    assert_eq!((group.status, group.hits, &group.samples[0].sample), (Status::Known, 2, &sample("a", 0)));
    assert_eq!(group.reduction.as_ref().unwrap().reduction, reduction("int g;\n", "-fno-tree-loop-im", "k"));
    assert!(!dir.join(".cmmfuzz-lock").exists() && !dir.join(".cmmfuzz-write-lock").exists());
}

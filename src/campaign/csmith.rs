//! Programs from Csmith, made fit to check: exported globals, an entry point, and no need of Csmith's headers.

use crate::process::{self, Limits};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

/// Small programs, since a finding in a thousand lines is of little use.
const OPTIONS: &str = "--nomain --no-checksum --concise --max-funcs 3 --max-block-depth 3 --max-expr-complexity 5 \
                       --max-array-dim 2 --max-array-len-per-dim 6";
const LIMITS: Limits = Limits { time: Duration::from_secs(20), memory: Some(4 << 30) };
/// What `safe_math.h` expects. Inline functions that are not used cost no code at `-O0`.
const PRELUDE: &str = "#include <float.h>\n#include <limits.h>\n#include <math.h>\n#include <stdint.h>\n\
                       #define STATIC static inline\n#define FUNC_NAME(name) (safe_##name)\n\
                       #define LOG_INDEX\n#define LOG_EXEC\n#define UNDEFINED(value) (value)\n";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Csmith {
    safe_math: String,
}

impl Csmith {
    pub fn find() -> Result<Self> {
        let path = std::env::var_os("PATH").unwrap_or_default();
        let program = std::env::split_paths(&path).find_map(|folder| folder.join("csmith").canonicalize().ok());
        let program = program.context("`csmith` was not found; install it, or leave out --generator csmith")?;
        let include = program.ancestors().nth(2).unwrap_or(Path::new("/")).join("include");
        let versioned = include.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
        let folders =
            versioned.filter(|it| it.file_name().is_some_and(|it| it.to_string_lossy().starts_with("csmith")));
        let mut folders =
            std::env::var_os("CSMITH_INCLUDE").map(Into::into).into_iter().chain(folders).chain([include.clone()]);
        let safe_math = folders.find_map(|folder| std::fs::read_to_string(folder.join("safe_math.h")).ok());
        let missing =
            || format!("Csmith's safe_math.h is not in {}; set CSMITH_INCLUDE to its folder", include.display());
        Ok(Self { safe_math: safe_math.with_context(missing)? })
    }

    /// `None` if Csmith fails on this seed.
    pub fn generate(&self, seed: u32) -> Result<Option<String>> {
        // Csmith leaves a file where it runs.
        let folder = crate::scratch::folder()?;
        let mut command = Command::new("csmith");
        command.current_dir(&folder).args(OPTIONS.split(' ')).args(["--seed", &seed.to_string(), "--output", "out.c"]);
        let finished = process::run(&mut command, folder.path(), LIMITS).context("cannot run `csmith`")?;
        let text = std::fs::read_to_string(folder.path().join("out.c")).ok().filter(|_| finished.succeeded());
        Ok(text.map(|text| self.adapt(&text)))
    }

    fn adapt(&self, text: &str) -> String {
        let mut adapted = [PRELUDE, &self.safe_math].concat();
        for line in text.lines().filter(|line| !line.starts_with("#include \"csmith.h\"")) {
            let global = line.strip_prefix("static ").filter(|rest| !rest.contains("func_"));
            adapted.extend([global.unwrap_or(line), "\n"]);
        }
        adapted + "void test(void) { func_1(); }\n"
    }
}

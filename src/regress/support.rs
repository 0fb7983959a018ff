//! Whether a command's flags take effect, and whether this processor can run what they ask for. A case that
//! passes because its flag was ignored says nothing about the compiler.

use crate::compiler::{Argument, Compiler, CompilerLimits};
use crate::process::{self, Limits};
use anyhow::{Result, anyhow};
use cmmfuzz_tracer::Target;
use std::collections::HashMap;
use std::sync::Mutex;

/// How gcc and clang say that a flag has no effect.
const COMPLAINTS: [&str; 10] = [
    "invalid arch name",
    "unrecognized",
    "unknown",
    "not supported",
    "no longer supported",
    "unsupported",
    "argument unused",
    "ignor",
    "bad value",
    "is valid for",
];

/// Extensions that compilers use unasked once they are enabled: the macro `__NAME__`, and the name in
/// `/proc/cpuinfo`. Any other is noticed when its instruction is run.
const EXTENSIONS: [(&str, &str); 26] = [
    ("SSSE3", "ssse3"),
    ("SSE4_1", "sse4_1"),
    ("SSE4_2", "sse4_2"),
    ("SSE4A", "sse4a"),
    ("POPCNT", "popcnt"),
    ("LZCNT", "abm"),
    ("BMI", "bmi1"),
    ("BMI2", "bmi2"),
    ("TBM", "tbm"),
    ("MOVBE", "movbe"),
    ("F16C", "f16c"),
    ("FMA", "fma"),
    ("FMA4", "fma4"),
    ("XOP", "xop"),
    ("GFNI", "gfni"),
    ("AVX", "avx"),
    ("AVX2", "avx2"),
    ("AVX512F", "avx512f"),
    ("AVX512BW", "avx512bw"),
    ("AVX512CD", "avx512cd"),
    ("AVX512DQ", "avx512dq"),
    ("AVX512VL", "avx512vl"),
    ("AVX512VBMI", "avx512vbmi"),
    ("AVX512VBMI2", "avx512_vbmi2"),
    ("AVX512VPOPCNTDQ", "avx512_vpopcntdq"),
    ("AVX512FP16", "avx512_fp16"),
];

pub struct Support {
    limits: Limits,
    /// Empty if the kernel does not tell.
    processor: Vec<String>,
    /// By command and language: what stands in the way, if anything.
    obstacles: Mutex<HashMap<(String, &'static str), Option<String>>>,
}

impl Support {
    pub fn new(limits: &CompilerLimits) -> Self {
        let description = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let flags = description.lines().find(|line| line.starts_with("flags")).unwrap_or_default();
        Self {
            limits: limits.for_process(),
            processor: flags.split_whitespace().map(String::from).collect(),
            obstacles: Mutex::default(),
        }
    }

    /// Fails with the reason if the command cannot be tested here. `extension` names the language.
    pub fn require(&self, compiler: &Compiler, extension: &'static str) -> Result<()> {
        let obstacles = || self.obstacles.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        let key = (compiler.info.command.clone(), extension);
        let remembered = obstacles().get(&key).cloned();
        let obstacle = remembered.map_or_else(|| self.obstacle(compiler, extension), Ok)?;
        obstacles().insert(key, obstacle.clone());
        obstacle.map_or(Ok(()), |reason| Err(anyhow!(reason)))
    }

    /// Other ways for the probe to fail are left to the check, which knows a crash from a rejection.
    fn obstacle(&self, compiler: &Compiler, extension: &str) -> Result<Option<String>> {
        let flags: Vec<_> = compiler.arguments().list.iter().filter(|flag| affects_code(flag)).collect();
        if flags.is_empty() {
            return Ok(None);
        }
        let folder = crate::scratch::folder()?;
        let (source, output) = (folder.path().join("probe").with_extension(extension), folder.path().join("output"));
        std::fs::write(&source, "int probe;\n")?;
        let run = |mode: &[&str]| {
            let mut command = compiler.without(hides_warnings).command();
            process::run(command.args(mode).arg(&source).arg("-o").arg(&output), folder.path(), self.limits)
        };

        let answer = run(&["-c"])?.output;
        let messages = answer.lines().filter_map(|line| line.split_once("error: ").or(line.split_once("warning: ")));
        for (_, message) in messages.filter(|(_, message)| COMPLAINTS.iter().any(|sign| message.contains(sign))) {
            // A complaint quotes the flag's name or its value.
            let is_quoted = |part: &str| message.split(['\'', '=', ' ', '(', ')']).any(|word| word == part);
            if let Some(flag) =
                flags.iter().find(|flag| flag.words().iter().flat_map(|word| word.split('=')).any(is_quoted))
            {
                return Ok(Some(format!("the compiler does not support {}", flag.words().join(" "))));
            }
        }

        if self.processor.is_empty()
            || compiler.target() != Target::HOST
            || !flags.iter().any(|flag| flag.starts_with_any(&["-m"]))
            || !run(&["-E", "-dM"])?.succeeded()
        {
            return Ok(None);
        }
        let macros = String::from_utf8_lossy(&std::fs::read(&output)?).into_owned();
        let is_missing = |(name, feature): &(&str, &str)| {
            macros.contains(&format!("#define __{name}__ ")) && !self.processor.iter().any(|has| has == feature)
        };
        let missing: Vec<_> = EXTENSIONS.into_iter().filter(is_missing).map(|(_, feature)| feature).collect();
        Ok((!missing.is_empty()).then(|| format!("this processor lacks {}", missing.join(", "))))
    }
}

/// The linker's flags are rightly unused when compiling.
fn affects_code(flag: &Argument) -> bool {
    flag.starts_with_any(&["-f", "-m", "--param", "-std="]) && !flag.starts_with_any(&["-fuse-ld"])
}

fn hides_warnings(flag: &Argument) -> bool {
    matches!(flag.name(), "-w" | "-Qunused-arguments") || flag.starts_with_any(&["-Wno-"])
}

//! The architecture levels and atomics options whose code can be run here.

use super::Compiler;
use cmmfuzz_tracer::Target;

/// Each changes how atomics or loops are compiled. qemu 7.2 runs all but the atomic instructions, which it never sees.
const AARCH64: [&str; 8] = [
    // Exclusives, where the default is calls that choose at run time.
    "-mno-outline-atomics",
    "-march=armv8-a+rcpc",
    // LSE; with it RCpc; with those LSE2.
    "-march=armv8.1-a",
    "-march=armv8.3-a",
    "-march=armv8.4-a",
    "-march=armv8.4-a+rcpc3+lse128",
    "-march=armv8.2-a+sve",
    "-march=armv8.5-a+sve2",
];
const RISCV: [&str; 7] = [
    "-minline-atomics",
    "-march=rv64gc_zba_zbb_zbs",
    "-march=rv64gcv",
    "-march=rv64gcv_zba_zbb_zbs_zvl256b",
    "-march=rv64gc_zabha",
    "-march=rv64gc_zabha_zacas",
    "-march=rv64gc_zalasr",
];

/// One for each width of vector. Older compilers know these names, and not `x86-64-v3`.
fn x86_processors() -> impl Iterator<Item = &'static str> {
    macro_rules! has {
        ($($feature:tt),*) => { $(is_x86_feature_detected!($feature))&&* };
    }
    let generations = [
        ("-march=nehalem", has!("sse4.2", "popcnt", "cmpxchg16b")),
        ("-march=haswell", has!("avx2", "bmi1", "bmi2", "fma", "f16c", "lzcnt", "movbe")),
        ("-march=skylake-avx512", has!("avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl", "adx")),
    ];
    generations.into_iter().map_while(|(flag, runs)| runs.then_some(flag))
}

impl Compiler {
    /// No flag, and then each that this compiler knows and that does not overrule one of the command's own.
    pub fn processor_flags(&self) -> Vec<Option<&'static str>> {
        let mut flags = match self.target() {
            Target::Aarch64 => AARCH64.into(),
            Target::Riscv64 => RISCV.into(),
            _ => Vec::from_iter(x86_processors()),
        };
        let is_cross = self.target() != Target::HOST;
        // On x86-64, `-mcpu` only tunes.
        let names_processor = self.arguments.has(&["-march="]) || (is_cross && self.arguments.has(&["-mcpu="]));
        let names_atomics = self.arguments.list.iter().any(|it| it.is_option() && it.name().ends_with("line-atomics"));
        flags.retain(|flag| if flag.starts_with("-march=") { !names_processor } else { !names_atomics });
        if is_cross {
            flags.retain(|flag| self.accepts(flag));
        }
        std::iter::once(None).chain(flags.into_iter().map(Some)).collect()
    }

    /// The assembler has a say too.
    pub fn accepts(&self, flag: &str) -> bool {
        let bare = self.without(|it| !it.names_toolchain());
        bare.answer(&[flag, "-c", "-x", "c", "/dev/null", "-o", "/dev/null"]).is_some()
    }

    /// As [`Self::accepts`], for words that the linker may have a say in.
    pub fn links_with(&self, flags: &str) -> bool {
        let empty_library = ["-O2", "-shared", "-nostdlib", "-x", "c", "/dev/null", "-o", "/dev/null"];
        self.without(|it| !it.names_toolchain())
            .answer(&Vec::from_iter(flags.split(' ').chain(empty_library)))
            .is_some()
    }
}

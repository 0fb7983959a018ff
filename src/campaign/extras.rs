//! The flags that `--vary-flags` adds to a level and a processor.
//!
//! None gives up a guarantee of the memory model, or changes what a defined program means. A pass that is switched on
//! gets tested itself; one that is switched off leaves the later passes code that they seldom see. LLVM's Attributor is
//! left out: it breaks so many programs, in so many ways, that triage would do little else.

use crate::compiler::Compiler;
use cmmfuzz_tracer::Target;

const BOTH: &[&str] = &["-flto", "-funroll-loops", "-fno-inline", "-fno-strict-aliasing", "-fwrapv", "-fopenmp-simd"];
const GCC: &[&str] = &[
    // Across functions.
    "-fipa-pta",
    "-fipa-cp-clone",
    "-fno-early-inlining",
    // Loops.
    "-fvect-cost-model=unlimited",
    "-fpredictive-commoning",
    "-ftree-loop-if-convert",
    "-ftree-loop-distribution",
    "-floop-interchange",
    "-floop-unroll-and-jam",
    "-floop-nest-optimize",
    "-funswitch-loops",
    "-fsplit-loops",
    "-fprefetch-loop-arrays",
    "-ftree-vectorize",
    "-fgraphite-identity",
    "--param=vect-partial-vector-usage=2",
    "--param=max-completely-peel-times=1",
    // Paths.
    "-ftracer",
    "-fsplit-paths",
    "-fnon-call-exceptions",
    "-fharden-compares",
    "-fharden-conditional-branches",
    // Moving loads and stores in RTL.
    "-fgcse-sm",
    "-fgcse-las",
    "-fgcse-after-reload",
    "-fmodulo-sched",
    "-fschedule-insns -fsched-pressure",
    "-fsched2-use-superblocks",
    "-fselective-scheduling2 -fsel-sched-pipelining",
    "-flive-range-shrinkage",
    "-frename-registers",
    // What RTL's passes would otherwise find done.
    "-fno-tree-loop-im",
    "-fno-tree-dse",
    "-fno-tree-fre",
    "-fno-tree-pre",
    "-fno-tree-sra",
    "-fno-tree-dominator-opts",
    "-fno-ssa-phiopt",
    "-fno-ivopts",
    "-fno-tree-ch",
    "-fno-tree-ccp",
    "-fno-tree-dce",
    "-fno-tree-forwprop",
    "-fno-tree-vrp",
];
const CLANG: &[&str] = &[
    "-fno-unroll-loops",
    "-fno-slp-vectorize",
    "-ffine-grained-bitfield-accesses",
    "-fexperimental-loop-fusion",
    "-mllvm -enable-newgvn",
    "-mllvm -enable-gvn-memoryssa",
    "-mllvm -enable-gvn-hoist",
    "-mllvm -enable-gvn-sink",
    "-mllvm -enable-loopinterchange",
    "-mllvm -enable-loop-distribute",
    "-mllvm -enable-loop-flatten",
    "-mllvm -enable-unroll-and-jam",
    "-mllvm -enable-loop-versioning-licm",
    "-mllvm -enable-dfa-jump-thread",
    "-mllvm -enable-partial-inlining",
    "-mllvm -extra-vectorizer-passes",
    // A forced width would otherwise allow sums and products of floats to be reordered.
    "-mllvm -force-vector-width=4 -mllvm -hints-allow-reordering=false",
    "-mllvm -prefer-predicate-over-epilogue=predicate-else-scalar-epilogue",
    "-mllvm -enable-masked-interleaved-mem-accesses",
    "-mllvm -vectorizer-maximize-bandwidth",
    "-mllvm -force-target-instruction-cost=1",
    "-mllvm -slp-threshold=-20",
    "-mllvm -slp-revec",
    "-mllvm -hot-cold-split",
    "-mllvm -ir-outliner",
    "-mllvm -combiner-global-alias-analysis",
    "-mllvm -enable-aa-sched-mi",
    "-mllvm -enable-ipra",
    "-mllvm -fast-isel",
];

/// Under `-flto`, GlobalISel does not fall back on the other selector, and the link dies on what it cannot select.
const CLASHES: &[[&str; 2]] = &[["-flto", "-fglobal-isel"]];

/// Whether the two flags work only apart.
pub fn clash(one: &str, other: &str) -> bool {
    CLASHES.contains(&[one, other]) || CLASHES.contains(&[other, one])
}

/// The linker for RISC-V does not relax the dynamic access to a thread-local, which would leave a whole batch to the stepper.
fn position_independence(target: Target) -> &'static str {
    if target == Target::Riscv64 { "-fPIC -ftls-model=initial-exec" } else { "-fPIC" }
}

/// Costs decide which accesses are merged, split or made conditional.
fn tunings(target: Target) -> &'static [&'static str] {
    match target {
        Target::Aarch64 => &["-mtune=cortex-a53", "-mtune=neoverse-n1", "-mstrict-align"],
        Target::Riscv64 => &["-mtune=sifive-7-series", "-mno-strict-align"],
        _ => &[
            "-mtune=atom",
            "-mtune=nocona",
            "-mtune=k8",
            "-mtune=znver2",
            "-mprefer-vector-width=512",
            "-minline-all-stringops",
        ],
    }
}

/// What a flag decides, whichever way: `tree-pre` for `-fno-tree-pre`.
fn topic(flag: &str) -> String {
    let name = flag
        .trim_start_matches("--param=")
        .trim_start_matches('-')
        .split('=')
        .next()
        .unwrap_or_default()
        .to_lowercase();
    let name = name.strip_prefix(['f', 'm']).unwrap_or(&name);
    match name.strip_prefix("no-").unwrap_or(name) {
        "pie" => "pic",
        "cpu" => "tune",
        other => other,
    }
    .into()
}

/// Those for this compiler's family and target that overrule none of its own flags. It may not know them all.
pub fn extras_for(compiler: &Compiler) -> Vec<&'static str> {
    let own: &[&[&str]] = match (compiler.info.family.as_str(), compiler.target()) {
        ("gcc", _) => &[GCC],
        // GlobalISel is unfinished here: it hangs or exhausts memory on whole batches, and `-fPIC` code crashes.
        ("clang", Target::X86_64) => &[CLANG],
        ("clang", _) => &[CLANG, &["-fglobal-isel"]],
        _ => return Vec::new(),
    };
    let decided =
        Vec::from_iter(compiler.arguments().list.iter().filter_map(|it| it.words().last()).map(|it| topic(it)));
    let is_open = |extra: &&str| {
        extra.split(' ').all(|word| word == "-mllvm" || !decided.contains(&topic(word)))
            && !compiler.arguments().list.iter().any(|it| clash(it.name(), extra))
    };
    [&[position_independence(compiler.target())], BOTH, &own.concat(), tunings(compiler.target())]
        .concat()
        .into_iter()
        .filter(is_open)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compiler::CompilerLimits;

    #[test]
    fn no_extra_clashes_with_a_flag_of_the_user() {
        let limits = CompilerLimits { compile_timeout: 60, compile_memory: 4096 };
        let has_lto = |command| extras_for(&Compiler::whole(command, &limits).unwrap()).contains(&"-flto");
        assert_eq!([has_lto("cc -O2"), has_lto("cc -O2 -fglobal-isel")], [true, false]);
    }

    #[test]
    fn a_flag_and_its_opposite_have_one_topic() {
        for (one, other) in [("-fno-tree-pre", "-ftree-pre"), ("-fPIC", "-fno-pie"), ("-mtune=k8", "-mcpu=generic")] {
            assert_eq!(topic(one), topic(other));
        }
        assert_ne!(topic("-ftree-pre"), topic("-ftree-fre"));
    }
}

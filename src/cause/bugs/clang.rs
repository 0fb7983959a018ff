//! The known bugs of clang.

use super::{Bug, CROSSING, FRONT_END, Faults, Form, MISCOMPUTED, VOLATILE_LOAD_ADDED, VOLATILE_LOAD_DROPPED};
use cmmfuzz_model::Kind::{
    InventedStore, LostAtomic, LostStore, MissingBarrier, MovedAccess, RewrittenStore, StaleLoad, TornAtomic,
    VolatileMismatch, WrongValue,
};

/// No analysis looks into a function that is `optnone`.
const OPAQUE_CALLEES: &str = "-Dnoinline=noinline,optnone";
const NO_INSTCOMBINE: &str = "-mllvm -instcombine-max-iterations=0";
/// Without its passes, clang's newer way of following variables for the debugger can crash.
const NO_PASSES: &str = "-mllvm -opt-bisect-limit=0 -mllvm -experimental-debug-variable-locations=false";

/// Gives a compare-exchange that is relaxed, which is order 0, its order for failure on success too.
const SUCCESS_AS_FAILURE: &str = "-D__atomic_compare_exchange_n(p,e,v,w,s,f)=__atomic_compare_exchange_n(p,e,v,w,(s)?(s):(f),f) \
                                  -D__atomic_compare_exchange(p,e,v,w,s,f)=__atomic_compare_exchange(p,e,v,w,(s)?(s):(f),f)";

/// Defines each builtin as itself with an operand that is no constant, so that no RMW is seen to change nothing.
macro_rules! opaque_operands {
    ($($op:literal)*) => {
        concat!("-DCMMFUZZ_OPAQUE(v)=((v)+(volatile/**/int){0})", $(
            opaque_operands!(for "__c11_atomic_fetch_", $op),
            opaque_operands!(for "__atomic_fetch_", $op),
            opaque_operands!(for "__atomic_", $op, "_fetch"),
        )*)
    };
    (for $($name:literal),*) => {
        concat!(" -D", $($name,)* "(p,v,order)=", $($name,)* "(p,CMMFUZZ_OPAQUE(v),order)")
    };
}
const OPAQUE_OPERANDS: &str = opaque_operands!("add" "sub" "and" "or" "xor");

/// Another locked instruction may seem to stand for the one that is gone, and the accesses between them get the blame.
/// A block that it would have published is not found, so its address looks wrong, and its accesses go untraced.
const AFTER_A_LOST_RMW: Faults = &[
    (LostAtomic, ""),
    (MovedAccess, ""),
    (StaleLoad, ""),
    (LostStore, ""),
    (InventedStore, ""),
    (RewrittenStore, ""),
    (WrongValue, ""),
    (VolatileMismatch, "dropped or moved"),
];

pub const BUGS: &[Bug] = &[
    Bug {
        name: "clang-atomic-compound-misconverted",
        summary: "a compound assignment to an atomic is not done in the type that C gives it",
        culprit: FRONT_END,
        link: None,
        forms: &[Form {
            program: "atomic_compound_misconverted.c",
            flags: "-O2",
            faults: &[(WrongValue, "at a read-modify-write")],
            cures: &[],
        }],
    },
    Bug {
        name: "clang-atomic-bool-loops",
        summary: "a compound assignment to an atomic _Bool stores another value than 0 or 1, and the next never ends",
        culprit: FRONT_END,
        link: Some("https://github.com/llvm/llvm-project/issues/33210"),
        forms: &[Form {
            program: "atomic_bool_loops.c",
            flags: "-O2",
            faults: &[(WrongValue, "never finishes")],
            cures: &[],
        }],
    },
    Bug {
        name: "clang-lane-store-rewrites-vector",
        summary: "a store to one lane writes the whole vector back",
        culprit: FRONT_END,
        link: None,
        forms: &[Form {
            program: "lane_store_rewrites_vector.c",
            flags: "-O2",
            faults: &[(InventedStore, "by a wider store")],
            cures: &[],
        }],
    },
    Bug {
        name: "clang-global-isel-store-unfenced",
        summary: "GlobalISel makes a seq_cst store a plain move",
        culprit: "instruction-select",
        link: None,
        forms: &[Form {
            program: "global_isel_store_unfenced.c",
            flags: "-O2 -fglobal-isel",
            faults: &[(MissingBarrier, "barrier at a store")],
            cures: &["-fno-global-isel"],
        }],
    },
    Bug {
        name: "clang-global-isel-volatile-repeated",
        summary: "GlobalISel folds a volatile load into its user, and makes it too",
        culprit: "instruction-select",
        link: None,
        forms: &[Form {
            program: "global_isel_volatile_load_repeated.c",
            flags: "-O2 -fglobal-isel",
            faults: VOLATILE_LOAD_ADDED,
            cures: &["-fno-global-isel"],
        }],
    },
    Bug {
        name: "clang-dependent-loops-fused",
        summary: "loops are fused though one depends on the other",
        culprit: "loop-fusion",
        link: None,
        forms: &[Form {
            program: "dependent_loops_fused.c",
            flags: "-O3 -fexperimental-loop-fusion",
            faults: MISCOMPUTED,
            cures: &["-fno-experimental-loop-fusion"],
        }],
    },
    Bug {
        name: "clang-load-sunk-past-fence",
        summary: "a load is sunk past a release fence",
        culprit: "machine-sink",
        link: Some("https://github.com/llvm/llvm-project/issues/164194"),
        forms: &[Form {
            program: "load_sunk_past_fence.c",
            flags: "-O2",
            faults: &[(MissingBarrier, "order at a"), (MovedAccess, "")],
            cures: &["-mllvm -disable-machine-sink"],
        }],
    },
    Bug {
        name: "clang-paired-across-sync",
        summary: "two neighbouring accesses are merged across synchronisation",
        culprit: "aarch64-ldst-opt",
        link: None,
        forms: &[Form {
            program: "zero_stores_merged_across_release.c",
            flags: "-O2",
            faults: &[(MovedAccess, ""), (InventedStore, ""), (RewrittenStore, ""), (StaleLoad, ""), (LostStore, "")],
            cures: &["-mllvm -aarch64-enable-ldst-opt=false"],
        }],
    },
    Bug {
        name: "clang-static-across-call",
        summary: "a callee's synchronisation is ignored for a static",
        culprit: "globals-aa",
        link: Some("https://github.com/llvm/llvm-project/issues/97252"),
        forms: &[Form {
            program: "load_reused_across_sync_call.c",
            flags: "-O2",
            faults: CROSSING,
            cures: &["-mllvm -enable-global-analyses=false", OPAQUE_CALLEES],
        }],
    },
    Bug {
        name: "clang-calloc-stays-zero",
        summary: "a published block is taken to keep calloc's zeroes",
        culprit: "dse",
        link: None,
        forms: &[Form {
            program: "clearing_dropped_after_calloc.c",
            flags: "-O2",
            faults: &[(LostStore, "")],
            cures: &["-fno-builtin-calloc"],
        }],
    },
    Bug {
        name: "clang-result-built-in-place",
        summary: "a result is built in place before the callee acquires",
        culprit: "memcpyopt",
        link: None,
        forms: &[Form {
            program: "result_written_before_acquire.c",
            flags: "-O2",
            faults: &[(MovedAccess, "hoisted store"), (InventedStore, "changed")],
            cures: &["-mllvm -opt-disable=memcpyopt", OPAQUE_CALLEES],
        }],
    },
    Bug {
        name: "clang-failure-order-ignored",
        summary: "a compare-exchange that acquires only when it fails is taken for relaxed",
        culprit: "basic-aa",
        link: Some("https://github.com/llvm/llvm-project/pull/210545"),
        forms: &[Form {
            program: "failure_order_ignored.c",
            flags: "-O2",
            faults: CROSSING,
            cures: &[SUCCESS_AS_FAILURE],
        }],
    },
    Bug {
        name: "clang-reading-call-reused",
        summary: "a call that only reads is not made again after an acquire",
        culprit: "memoryssa",
        link: Some("https://github.com/llvm/llvm-project/pull/210631"),
        forms: &[Form {
            program: "reading_call_reused.c",
            flags: "-O2",
            faults: &[(StaleLoad, "")],
            cures: &["-mllvm -earlycse-mssa-optimization-cap=0"],
        }],
    },
    Bug {
        name: "clang-callee-through-pointer",
        summary: "a callee that synchronises through a pointer is ignored",
        culprit: "function-attrs",
        link: Some("https://github.com/llvm/llvm-project/pull/193768"),
        forms: &[
            Form {
                program: "load_reused_across_sync_by_pointer.c",
                flags: "-O2",
                faults: CROSSING,
                cures: &["-mllvm -opt-disable=function-attrs", OPAQUE_CALLEES],
            },
            Form {
                program: "load_reused_across_sync_by_pointer.c",
                flags: "-O2",
                faults: CROSSING,
                cures: &["-mllvm -opt-disable=function-attrs -mllvm -enable-global-analyses=false"],
            },
        ],
    },
    Bug {
        name: "clang-acquiring-call-dropped",
        summary: "a callee that only acquires is not called",
        culprit: "function-attrs",
        link: None,
        forms: &[Form {
            program: "acquiring_call_dropped.c",
            flags: "-O2",
            faults: &[(LostAtomic, "load is dropped")],
            cures: &["-mllvm -opt-disable=function-attrs", OPAQUE_CALLEES],
        }],
    },
    Bug {
        name: "clang-memset-forwarded",
        summary: "a memset is forwarded across synchronisation",
        culprit: "memcpyopt",
        link: None,
        forms: &[Form {
            program: "memset_forwarded_across_sync.c",
            flags: "-O2",
            faults: &[(StaleLoad, "")],
            cures: &["-fno-builtin"],
        }],
    },
    Bug {
        name: "clang-copy-dropped",
        summary: "a repeated copy is dropped across synchronisation",
        culprit: "dse",
        link: None,
        forms: &[Form {
            program: "copy_dropped_across_sync.c",
            flags: "-O2",
            faults: &[(LostStore, "aggregate"), (StaleLoad, "aggregate")],
            cures: &["-mllvm -memssa-check-limit=0"],
        }],
    },
    Bug {
        name: "clang-memmove-dropped",
        summary: "a memmove is dropped after a shorter memset",
        culprit: "memcpyopt",
        link: Some("https://github.com/llvm/llvm-project/pull/206451"),
        forms: &[Form {
            program: "memmove_dropped.c",
            flags: "-O2",
            faults: &[(WrongValue, "")],
            cures: &["-mllvm -opt-disable=memcpyopt"],
        }],
    },
    Bug {
        name: "clang-idle-rmw-to-load",
        summary: "an RMW that changes nothing becomes a load",
        culprit: "instcombine",
        link: Some("https://github.com/llvm/llvm-project/issues/56450"),
        forms: &[Form {
            program: "rmw_or0_to_load.c",
            flags: "-O2",
            faults: &[(LostAtomic, "changes nothing")],
            cures: &[NO_INSTCOMBINE],
        }],
    },
    Bug {
        name: "clang-idle-rmw-dropped",
        summary: "an RMW that changes nothing is dropped",
        culprit: "atomic-expand",
        link: Some("https://github.com/llvm/llvm-project/issues/101551"),
        forms: &[
            Form {
                program: "rmw_or0_dropped.c",
                flags: "-O2",
                faults: &[(LostAtomic, "changes nothing")],
                cures: &[NO_PASSES, "-mllvm -opt-bisect-limit=0"],
            },
            Form { program: "rmw_or0_dropped.c", flags: "-O2", faults: AFTER_A_LOST_RMW, cures: &[OPAQUE_OPERANDS] },
        ],
    },
    Bug {
        name: "clang-volatile-rmw-dropped",
        summary: "a volatile RMW that changes nothing is dropped",
        culprit: "x86-isel",
        link: Some("https://github.com/llvm/llvm-project/issues/63692"),
        forms: &[Form {
            program: "volatile_rmw_dropped.c",
            flags: "-O2",
            faults: &[(VolatileMismatch, "changes nothing is dropped")],
            cures: &[],
        }],
    },
    Bug {
        name: "clang-volatile-rmw-to-load",
        summary: "a volatile RMW that changes nothing loses its write",
        culprit: "atomic-expand",
        link: Some("https://github.com/llvm/llvm-project/pull/199587"),
        forms: &[Form {
            program: "volatile_rmw_to_load.c",
            flags: "-O2",
            faults: &[(VolatileMismatch, "changes nothing becomes a load")],
            cures: &[],
        }],
    },
    Bug {
        name: "clang-exchange-to-store",
        summary: "an exchange whose result is unused becomes a store",
        culprit: "instcombine",
        link: Some("https://github.com/llvm/llvm-project/issues/60418"),
        forms: &[Form {
            program: "xchg_to_store.c",
            flags: "-O2",
            faults: &[(LostAtomic, "becomes a store")],
            cures: &[NO_INSTCOMBINE],
        }],
    },
    Bug {
        name: "clang-atomic-store-split",
        summary: "an atomic store of two packed halves is split",
        culprit: "codegenprepare",
        link: Some("https://github.com/llvm/llvm-project/pull/199592"),
        forms: &[Form {
            program: "atomic_store_torn.c",
            flags: "-O2",
            // Two stores that are split and then merged look like one that is dropped.
            faults: &[(TornAtomic, ""), (LostAtomic, "store is dropped")],
            cures: &["-mllvm -disable-cgp"],
        }],
    },
    Bug {
        name: "clang-volatile-load-branched-over",
        summary: "a volatile load in a select is branched over",
        culprit: "x86-cmov-conversion",
        link: Some("https://github.com/llvm/llvm-project/issues/219814"),
        forms: &[Form {
            program: "volatile_load_skipped_cmov.c",
            flags: "-O2",
            faults: VOLATILE_LOAD_DROPPED,
            cures: &["-mllvm -x86-cmov-converter=false"],
        }],
    },
    Bug {
        name: "clang-volatile-load-masked",
        summary: "a volatile load in a select is masked off",
        culprit: "x86-isel",
        link: Some("https://github.com/llvm/llvm-project/pull/205103"),
        forms: &[Form {
            program: "volatile_load_masked.c",
            flags: "-O2 -mavx512f",
            faults: VOLATILE_LOAD_DROPPED,
            cures: &["-mno-avx512f"],
        }],
    },
    Bug {
        name: "clang-volatile-load-in-narrow-update",
        summary: "a volatile load is narrowed with the plain store that follows it",
        culprit: "dag-combine",
        link: None,
        forms: &[Form {
            program: "volatile_load_narrowed_by_or.c",
            flags: "-O2",
            faults: &[(VolatileMismatch, "load is dropped"), (VolatileMismatch, "load changes width")],
            cures: &["-mllvm -combiner-reduce-load-op-store-width=false"],
        }],
    },
    Bug {
        name: "clang-bit-field-overrun",
        summary: "a store to a bit-field covers the next member",
        culprit: "dag-combine",
        link: Some("https://github.com/llvm/llvm-project/pull/119203"),
        forms: &[Form {
            program: "bitfield_store_overrun_o2.c",
            flags: "-O2",
            faults: &[(InventedStore, "bit-fields"), (RewrittenStore, "bit-fields")],
            cures: &["-mllvm -combiner-reduce-load-op-store-width=false"],
        }],
    },
    Bug {
        name: "clang-volatile-beside-bit-field",
        summary: "a load of a bit-field covers a volatile member",
        culprit: "dag-combine",
        link: None,
        forms: &[Form {
            program: "volatile_member_read_with_bitfield.c",
            flags: "-O2",
            faults: VOLATILE_LOAD_ADDED,
            cures: &["-mllvm -combiner-disabled", NO_PASSES, "-mllvm -opt-bisect-limit=0"],
        }],
    },
    Bug {
        name: "clang-volatile-load-narrowed",
        summary: "a 64-bit volatile load becomes a 32-bit one",
        culprit: "riscv-opt-w-instrs",
        link: Some("https://github.com/llvm/llvm-project/issues/200379"),
        forms: &[Form {
            program: "volatile_load_narrowed.c",
            flags: "-O2",
            faults: &[(VolatileMismatch, "load changes width")],
            cures: &["-mllvm -riscv-disable-sextw-removal"],
        }],
    },
    Bug {
        name: "clang-exchange-into-zero-register",
        summary: "an exchange reads into the zero register, which no acquire fence orders",
        culprit: "aarch64-dead-defs",
        link: Some("https://github.com/llvm/llvm-project/issues/68428"),
        forms: &[Form {
            program: "a64_swp_zero_dest.c",
            flags: "-O2 -march=armv8.1-a",
            faults: &[(MissingBarrier, "zero register")],
            cures: &["-mllvm -aarch64-enable-dead-defs=false"],
        }],
    },
    Bug {
        name: "clang-wide-load-unordered",
        summary: "a seq_cst load of 16 bytes may overtake a seq_cst store",
        culprit: "atomic-expand",
        link: Some("https://github.com/llvm/llvm-project/issues/62652"),
        forms: &[Form {
            program: "a64_sc_load128_unordered.c",
            flags: "-O2 -march=armv8.4-a",
            faults: &[(MissingBarrier, "seq_cst order at a 16-byte load")],
            cures: &[],
        }],
    },
    Bug {
        name: "libgcc-failed-wide-exchange-torn",
        summary: "a compare-exchange of 16 bytes that fails may have read two halves of different values",
        culprit: "lse.S",
        link: None,
        forms: &[Form {
            program: "failed_wide_exchange_torn.c",
            flags: "-O2 -march=armv8-a -moutline-atomics",
            faults: &[(TornAtomic, "")],
            cures: &["-mno-outline-atomics"],
        }],
    },
    Bug {
        name: "clang-exclusive-status-lost",
        summary: "a store-exclusive's status goes to the zero register, so it is never tried again",
        culprit: "aarch64-dead-defs",
        link: Some("https://github.com/llvm/llvm-project/issues/150988"),
        forms: &[
            Form {
                program: "fast_isel_status_lost.c",
                flags: "-O2 -march=armv8.1-a -mllvm -fast-isel",
                faults: &[
                    (LostAtomic, ""),
                    (VolatileMismatch, "read-modify-write"),
                    (WrongValue, ""),
                    (MovedAccess, ""),
                ],
                cures: &["-mllvm -aarch64-enable-dead-defs=false"],
            },
            Form {
                program: "a64_stxr_status_lost.c",
                flags: "-O2 -march=armv8-a -mno-outline-atomics",
                faults: &[(LostAtomic, "read-modify-write"), (VolatileMismatch, "read-modify-write")],
                cures: &["-mllvm -aarch64-enable-dead-defs=false"],
            },
        ],
    },
];

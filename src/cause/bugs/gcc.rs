//! The known bugs of gcc.

use super::{Bug, CROSSING, Faults, Form, MISCOMPUTED, VOLATILE_LOAD_ADDED, VOLATILE_LOAD_DROPPED};
use cmmfuzz_model::Kind::{
    InventedStore, LostAtomic, MissingBarrier, MovedAccess, RewrittenStore, VolatileMismatch, WrongValue,
};

const INVENTED: Faults = &[(InventedStore, ""), (RewrittenStore, "")];
const RELOADED: Faults = &[(MovedAccess, "reloaded")];

/// The flag leaves the `__sync` builtins inline, of which those for `nand` are loops of compare-exchanges.
const NO_INLINE_ATOMICS: &str = "-fno-inline-atomics -D__sync_nand_and_fetch(p,v)=__atomic_nand_fetch(p,v,5) \
                                 -D__sync_fetch_and_nand(p,v)=__atomic_fetch_nand(p,v,5)";
const FENCED_SYNC_EXCHANGES: &str = "-D__sync_bool_compare_and_swap(...)=(__sync_synchronize(),__sync_bool_compare_and_swap(__VA_ARGS__)) \
     -D__sync_val_compare_and_swap(...)=(__sync_synchronize(),__sync_val_compare_and_swap(__VA_ARGS__))";

pub const BUGS: &[Bug] = &[
    Bug {
        name: "gcc-predictive-commoning",
        summary: "predictive commoning stores to skipped elements",
        culprit: "tree-pcom",
        link: None,
        forms: &[
            Form {
                program: "predcom_store_back.c",
                flags: "-O3",
                faults: INVENTED,
                cures: &["-fno-predictive-commoning"],
            },
            Form {
                program: "predcom_after_one_round.c",
                flags: "-O3",
                faults: INVENTED,
                cures: &["-fno-predictive-commoning"],
            },
        ],
    },
    Bug {
        name: "gcc-sync-clearing-unordered",
        summary: "a __sync builtin that becomes an exchange is no release",
        culprit: "aarch64-atomics.md",
        link: None,
        forms: &[Form {
            program: "sync_clearing_not_released.c",
            flags: "-O2 -march=armv8-a -moutline-atomics",
            faults: &[(MissingBarrier, "release order at a read-modify-write")],
            cures: &["-mno-outline-atomics"],
        }],
    },
    Bug {
        name: "gcc-failed-sync-unordered",
        summary: "a __sync compare-and-swap that fails is no full barrier",
        culprit: "aarch64-atomics.md",
        link: None,
        forms: &[Form {
            program: "failed_sync_exchange_unordered.c",
            flags: "-O2",
            faults: &[(MissingBarrier, "seq_cst order at a read-modify-write")],
            cures: &["-march=armv8.1-a"],
        }],
    },
    Bug {
        name: "gcc-store-motion-races",
        summary: "store motion stores on a path that has no store",
        culprit: "tree-lim",
        link: Some("https://gcc.gnu.org/bugzilla/show_bug.cgi?id=52558"),
        forms: &[Form {
            program: "loop_store_promoted.c",
            flags: "-O2",
            faults: INVENTED,
            cures: &["-fno-tree-loop-im"],
        }],
    },
    Bug {
        name: "gcc-blended-store",
        summary: "a conditional store becomes a whole vector store",
        culprit: "tree-slp",
        link: None,
        forms: &[Form {
            program: "if_converted_store_vectorised.c",
            flags: "-O3",
            faults: INVENTED,
            cures: &["-fno-tree-slp-vectorize"],
        }],
    },
    Bug {
        name: "gcc-unmaskable-store-blended",
        summary: "a conditional store that cannot be masked is made on every path",
        culprit: "tree-ifcvt",
        link: None,
        forms: &[Form {
            program: "packed_store_blended.c",
            flags: "-O3",
            faults: INVENTED,
            cures: &["-fno-tree-loop-if-convert"],
        }],
    },
    Bug {
        name: "gcc-static-across-call",
        summary: "a callee's synchronisation is ignored for a static",
        culprit: "ipa-static-var",
        link: None,
        forms: &[Form {
            program: "load_reused_across_sync_call.c",
            flags: "-O2",
            faults: CROSSING,
            cures: &["-fno-ipa-reference"],
        }],
    },
    Bug {
        name: "gcc-operand-reloaded",
        summary: "an operand is loaded again after its RMW",
        culprit: "tree-ter",
        link: None,
        forms: &[
            Form { program: "operand_reloaded_after_rmw.c", flags: "-O2", faults: RELOADED, cures: &["-fno-tree-ter"] },
            Form {
                program: "operand_reloaded_after_call.c",
                flags: "-O2",
                faults: RELOADED,
                cures: &["-fno-tree-ter"],
            },
        ],
    },
    Bug {
        name: "gcc-volatile-store-repeated",
        summary: "store motion repeats a volatile store",
        culprit: "tree-lim",
        link: None,
        forms: &[Form {
            program: "volatile_store_repeated.c",
            flags: "-O2",
            faults: &[(VolatileMismatch, "store is added")],
            cures: &["-fno-tree-loop-im"],
        }],
    },
    Bug {
        name: "gcc-volatile-jammed",
        summary: "unroll-and-jam reorders volatile accesses",
        culprit: "tree-unrolljam",
        link: None,
        forms: &[Form {
            program: "volatile_loads_jammed.c",
            flags: "-O3",
            faults: &[(VolatileMismatch, "dropped or moved")],
            cures: &["-fno-loop-unroll-and-jam"],
        }],
    },
    Bug {
        name: "gcc-volatile-load-deleted",
        summary: "a volatile load is deleted as a plain one would be",
        culprit: "rtl-combine",
        link: None,
        forms: &[Form {
            program: "volatile_self_copy_dropped.c",
            flags: "-O2",
            faults: VOLATILE_LOAD_DROPPED,
            cures: &["-fdisable-rtl-combine"],
        }],
    },
    Bug {
        name: "gcc-volatile-store-dropped",
        summary: "a volatile store is dropped on one path",
        culprit: "tree-dse",
        link: None,
        forms: &[Form {
            program: "volatile_store_dropped.c",
            flags: "-O2",
            faults: &[(VolatileMismatch, "store is dropped")],
            cures: &["-fno-tree-dse"],
        }],
    },
    Bug {
        name: "gcc-volatile-read-by-vector",
        summary: "a vector load covers volatile members",
        culprit: "tree-vect",
        link: None,
        forms: &[Form {
            program: "volatile_member_read_by_vector.c",
            flags: "-O3",
            faults: VOLATILE_LOAD_ADDED,
            cures: &["-fno-tree-vectorize"],
        }],
    },
    Bug {
        name: "gcc-volatile-bit-field-widened",
        summary: "a volatile bit-field is read with its neighbour",
        culprit: "fold",
        link: None,
        forms: &[Form {
            program: "volatile_bitfield_load_widened.c",
            flags: "-O2",
            faults: VOLATILE_LOAD_ADDED,
            cures: &["-fstrict-volatile-bitfields"],
        }],
    },
    Bug {
        name: "gcc-packed-volatile-widened",
        summary: "a misaligned member is loaded with its volatile neighbour",
        culprit: "expand",
        link: None,
        forms: &[Form {
            program: "packed_volatile_read_widened.c",
            flags: "-O2",
            // The added load may seem to be one that the source has later.
            faults: &[(VolatileMismatch, "load is added"), (MissingBarrier, "order at a fence")],
            cures: &["-malign-data=natural"],
        }],
    },
    Bug {
        name: "gcc-volatile-store-by-or",
        summary: "a volatile store of all ones or zero reads its object",
        culprit: "rtl-peephole2",
        link: None,
        forms: &[Form {
            program: "volatile_store_by_or.c",
            flags: "-Oz",
            faults: VOLATILE_LOAD_ADDED,
            cures: &["-fno-peephole2"],
        }],
    },
    Bug {
        name: "gcc-volatile-read-by-wider-move",
        summary: "a short member is loaded with its volatile neighbour",
        culprit: "movhi",
        link: None,
        forms: &[
            Form {
                program: "volatile_member_read_by_wider_move.c",
                flags: "-Os",
                faults: VOLATILE_LOAD_ADDED,
                cures: &["-O2"],
            },
            Form {
                program: "volatile_member_read_by_wider_move.c",
                flags: "-Oz",
                faults: VOLATILE_LOAD_ADDED,
                cures: &["-O2"],
            },
        ],
    },
    Bug {
        name: "gcc-extra-round",
        summary: "a `do` loop whose bound is 0 runs a second round",
        culprit: "tree-lsplit",
        link: None,
        forms: &[Form {
            program: "do_while_extra_round.c",
            flags: "-O3",
            faults: &[(WrongValue, ""), (InventedStore, "")],
            cures: &["-fno-split-loops"],
        }],
    },
    Bug {
        name: "gcc-vectorised-despite-alias",
        summary: "a loop is vectorised though two pointers may be equal",
        culprit: "tree-vect",
        link: None,
        forms: &[Form {
            program: "vectorised_despite_alias.c",
            flags: "-O3",
            faults: MISCOMPUTED,
            cures: &["--param=vect-max-version-for-alias-checks=0"],
        }],
    },
    Bug {
        name: "gcc-false-reduction",
        summary: "a variable that is combined with itself is vectorised as a reduction",
        culprit: "tree-vect",
        link: None,
        forms: &[Form {
            program: "squaring_vectorised.c",
            flags: "-O3",
            faults: MISCOMPUTED,
            cures: &["-fno-tree-loop-vectorize"],
        }],
    },
    Bug {
        name: "gcc-bool-from-signed-bits",
        summary: "a _Bool made from signed bits holds 255",
        culprit: "tree-evrp",
        link: None,
        forms: &[Form {
            program: "bool_from_signed_bits.c",
            flags: "-O2",
            faults: &[(WrongValue, "wrong value")],
            cures: &["-fno-tree-vrp"],
        }],
    },
    Bug {
        name: "gcc-exchange-ordered-as-failure",
        summary: "a compare-exchange is ordered too weakly",
        culprit: "riscv-sync.md",
        link: None,
        forms: &[Form {
            program: "exchange_ordered_as_its_failure.c",
            flags: "-O2",
            faults: &[(MissingBarrier, "order at a read-modify-write")],
            cures: &[NO_INLINE_ATOMICS],
        }],
    },
    Bug {
        name: "gcc-exchange-compared-too-wide",
        summary: "a compare-exchange of 32 bits compares 64",
        culprit: "riscv-sync.md",
        link: Some("https://gcc.gnu.org/bugzilla/show_bug.cgi?id=114130"),
        forms: &[Form {
            program: "exchange_compared_in_64_bits.c",
            flags: "-O2",
            faults: &[(LostAtomic, "becomes a load")],
            cures: &["-fno-tree-ter"],
        }],
    },
    Bug {
        name: "gcc-exchanges-overtake",
        summary: "a seq_cst compare-exchange that fails may overtake one that succeeds",
        culprit: "riscv-sync.md",
        link: None,
        forms: &[Form {
            program: "failed_exchange_overtakes.c",
            flags: "-O2",
            faults: &[(MissingBarrier, "seq_cst order at a read-modify-write")],
            cures: &[FENCED_SYNC_EXCHANGES],
        }],
    },
];

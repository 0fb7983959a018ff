//! The verdicts, the kinds of finding, and the memory models of languages and of processors.

use serde::{Deserialize, Serialize};

/// Defines an enum whose variants have one name on the command line, in JSON and in reports.
macro_rules! named_enum {
    ($(#[$meta:meta])* $name:ident { $($(#[$variant_meta:meta])* $variant:ident = $text:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
        pub enum $name {
            $($(#[$variant_meta])* #[serde(rename = $text)] $variant,)*
        }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.pad(self.name())
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let found = Self::ALL.iter().copied().find(|variant| variant.name() == text);
                found.ok_or_else(|| format!("expected one of: {}", [$($text),*].join(", ")))
            }
        }
    };
}

named_enum! {
    /// Ordered so that the verdict of a whole is the greatest of its parts'.
    Verdict {
        Pass = "pass",
        Warn = "warn",
        Inconclusive = "inconclusive",
        Fail = "fail",
    }
}

named_enum! {
    Kind {
        InventedStore = "invented-store",
        RewrittenStore = "rewritten-store",
        LostStore = "lost-store",
        StaleLoad = "stale-load",
        MovedAccess = "moved-access",
        LostAtomic = "lost-atomic",
        TornAtomic = "torn-atomic",
        MissingBarrier = "missing-barrier",
        VolatileMismatch = "volatile-mismatch",
        WrongValue = "wrong-value",
        CompilerCrash = "compiler-crash",
        BrokenDependency = "broken-dependency",
    }
}

named_enum! {
    #[derive(Default)]
    Model {
        #[default]
        C11 = "c11",
        Barrier = "barrier",
        LoadStore = "load-store",
        Arfna = "arfna",
        Sc = "sc",
        Regions = "regions",
        Dependencies = "dependencies",
        Kernel = "kernel",
    }
}

impl Model {
    /// Whether it asks that the source's dependencies stay in order.
    pub fn keeps_dependencies(self) -> bool {
        matches!(self, Self::Dependencies | Self::Kernel)
    }
}

named_enum! {
    /// A processor's memory model.
    #[derive(Default)]
    #[non_exhaustive]
    Hardware {
        #[default]
        Tso = "tso",
        Armv8 = "armv8",
        Rvwmo = "rvwmo",
        /// Total store order for RISC-V code.
        Ztso = "ztso",
        /// The General Atomic Memory Model, for RISC-V code.
        Gam = "gam",
    }
}

impl Hardware {
    /// The error says why code that was compiled for `code` cannot be held to this model.
    pub fn require_to_run(self, code: Self) -> Result<(), String> {
        let own: &[Self] = match code {
            Self::Tso => &[Self::Tso],
            Self::Armv8 => &[Self::Armv8, Self::Tso],
            Self::Rvwmo | Self::Ztso | Self::Gam => &[Self::Rvwmo, Self::Ztso, Self::Gam, Self::Tso],
        };
        if own.contains(&self) {
            return Ok(());
        }
        let names = Vec::from_iter(own.iter().map(|it| it.name())).join(" or ");
        Err(format!("--hardware {self} is the model of another processor than this code is for, which takes {names}"))
    }
}

//! The program tree.
//!
//! A tree means what `print` makes of it. Printing keeps arithmetic and indices defined, so those need no care
//! here; `check` holds every other rule.

mod operator;

use serde::{Deserialize, Serialize};

use crate::types::{Api, Record, Scalar, Type};
pub use operator::{Binary, Order, Rmw, Unary};

/// The version of the serialised tree. Each version only adds to the one before.
pub const FORMAT: u32 = 4;
/// The fuel of a spin that never gives up. Only a reducer makes one.
pub(crate) const ENDLESS: u32 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Language {
    #[serde(rename = "c")]
    C,
    /// To be compiled with `-std=gnu++20`.
    #[serde(rename = "c++")]
    Cpp,
}

/// One test function with its own types, globals and helpers.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Program {
    pub(crate) format: u32,
    pub(crate) language: Language,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) records: Vec<Record>,
    pub(crate) globals: Vec<Global>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) helpers: Vec<Helper>,
    /// Of the entry function, whose locals from 0 up they are.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) parameters: Vec<Type>,
    /// The positions of the parameters that are `restrict`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) restricted: Vec<usize>,
    pub(crate) body: Vec<Stmt>,
}

fn is_false(flag: &bool) -> bool {
    !flag
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Global {
    pub ty: Type,
    /// A static has an exported getter and setter, which let other threads reach it.
    #[serde(default, skip_serializing_if = "is_false")]
    pub is_static: bool,
    /// The bits of the scalars that do not start at zero, sorted by their paths of indices and field numbers.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub initial: Vec<(Vec<u32>, u64)>,
    /// The constant address that a pointer or link starts with.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target: Option<Expr>,
    #[serde(default, skip_serializing_if = "Storage::is_file")]
    pub storage: Storage,
    /// What C++ computes for a function's static when the function is first entered.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dynamic_initialiser: Option<Expr>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Storage {
    #[default]
    File,
    Thread,
    /// A static at the top of the one function that names it.
    Function,
}

impl Storage {
    pub fn is_file(&self) -> bool {
        *self == Storage::File
    }
}

impl Global {
    pub fn new(ty: Type) -> Self {
        Global {
            ty,
            is_static: false,
            initial: Vec::new(),
            target: None,
            storage: Storage::File,
            dynamic_initialiser: None,
        }
    }
}

/// A function that calls only earlier helpers, and its parameters are the locals from 0 up.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Helper {
    pub inlining: Inlining,
    /// Not `static`. Anyone may then call it, so it keeps the rules of the entry function.
    #[serde(default, skip_serializing_if = "is_false")]
    pub is_exported: bool,
    pub parameters: Vec<Type>,
    /// The positions of the parameters that are `restrict`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub restricted: Vec<usize>,
    pub body: Vec<Stmt>,
    /// The return type, and what is returned after the body.
    #[serde(default, with = "crate::result_type")]
    pub result: Option<(Type, Expr)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Inlining {
    Free,
    Never,
    Always,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Variable {
    Global(usize),
    /// The latest local in scope with this number. Printing gives each declaration a name of its own.
    Local(u32),
}

/// An lvalue.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Place {
    pub root: Variable,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub path: Vec<Step>,
    /// Accessed as `*(volatile T *)&place`.
    #[serde(default, skip_serializing_if = "is_false")]
    pub volatile_cast: bool,
}

impl From<Variable> for Place {
    fn from(root: Variable) -> Self {
        Place { root, path: Vec::new(), volatile_cast: false }
    }
}

impl Place {
    pub fn then(mut self, step: Step) -> Place {
        self.path.push(step);
        self
    }

    /// The first element of an array, or what a pointer points at.
    pub fn first(variable: Variable) -> Place {
        Place::from(variable).then(Step::Index(Expr::Int(0)))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    Field(usize),
    /// Into an array or through a pointer.
    Index(Expr),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Expr {
    Int(i64),
    /// A `float` constant in quarters, which are exact.
    Quarters(i16),
    Read(Place),
    /// The address of the first of so many elements.
    Address(Place, u32),
    Cast(Scalar, Box<Expr>),
    Unary(Unary, Box<Expr>),
    Binary(Binary, Box<Expr>, Box<Expr>),
    Select(Box<Expr>, Box<Expr>, Box<Expr>),
    /// The representation of a float, as an unsigned integer.
    FloatBits(Box<Expr>),
    /// A record with these values in its first fields, and zero in the rest.
    Record(usize, Vec<Expr>),
    Atomic(Box<Atomic>),
    Call(usize, Vec<Expr>),
    /// The link that leads nowhere.
    Null,
}

impl Expr {
    pub fn read(variable: Variable) -> Expr {
        Expr::Read(variable.into())
    }

    pub fn binary(self, op: Binary, right: Expr) -> Expr {
        Expr::Binary(op, Box::new(self), Box::new(right))
    }

    pub fn select(self, then: Expr, otherwise: Expr) -> Expr {
        Expr::Select(Box::new(self), Box::new(then), Box::new(otherwise))
    }

    pub fn cast(self, to: Scalar) -> Expr {
        Expr::Cast(to, Box::new(self))
    }

    /// Whether it surely makes an atomic or volatile access, so that a loop on it may run for ever.
    pub(crate) fn reads_a_flag(&self) -> bool {
        match self {
            Expr::Atomic(_) => true,
            Expr::Read(place) => place.volatile_cast,
            Expr::Cast(_, inner) | Expr::Unary(_, inner) | Expr::Binary(_, inner, _) => inner.reads_a_flag(),
            _ => false,
        }
    }

    /// The opposite condition.
    pub fn negated(self) -> Expr {
        match self {
            Expr::Unary(Unary::Not, inner) => *inner,
            Expr::Binary(Binary::Eq, left, right) => Expr::Binary(Binary::Ne, left, right),
            Expr::Binary(Binary::Ne, left, right) => Expr::Binary(Binary::Eq, left, right),
            other => Expr::Unary(Unary::Not, Box::new(other)),
        }
    }

    pub fn atomic(op: AtomicOp, place: Place, order: Order, operands: Vec<Expr>) -> Expr {
        Expr::Atomic(Box::new(Atomic { op, place, order, operands }))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Atomic {
    pub op: AtomicOp,
    pub place: Place,
    pub order: Order,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub operands: Vec<Expr>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AtomicOp {
    Load,
    Store,
    Exchange,
    /// Gives the old value, or with `gives_new` the new one where the API has a spelling for that.
    Modify {
        op: Rmw,
        gives_new: bool,
    },
    CompareExchange {
        expected: Place,
        weak: bool,
        relaxed_failure: bool,
        /// It acquires if it fails, whatever its order for success. Only C++ allows that.
        #[serde(default, skip_serializing_if = "is_false")]
        acquiring_failure: bool,
    },
    /// `__sync_bool_compare_and_swap`, or with `gives_old` the `val` form.
    CompareSwap {
        gives_old: bool,
    },
    /// C's compound assignment, as a statement. Its operand keeps its own type.
    Compound(Binary),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stmt {
    Let(u32, Type, Expr),
    Assign(Place, Expr),
    /// Compound assignment.
    Update(Place, Binary, Expr),
    Eval(Expr),
    If(Expr, Vec<Stmt>, Vec<Stmt>),
    Switch(Expr, Vec<Case>),
    Loop(Loop),
    /// Waits for a condition, and jumps away after `fuel` retries, unless that is [`ENDLESS`].
    Spin {
        until: Expr,
        fuel: u32,
        give_up: Jump,
    },
    /// Statements followed by the label that `Jump::Leave` goes to.
    Block(Vec<Stmt>),
    Jump(Jump),
    Fence(Order, Api),
    /// A fence that binds only the compiler.
    SignalFence,
    /// `memcpy` or `memmove`, to and from, of as many elements as both pointers have.
    Copy(Expr, Expr),
    /// `memset` of all the elements that the pointer has.
    Fill(Expr, u8),
    /// Holds the global lock for the body.
    Locked(usize, Locking, Vec<Stmt>),
    /// Drops the global lock for the body, and takes it again.
    Unlocked(usize, Vec<Stmt>),
    /// An empty `asm` that clobbers memory.
    Barrier,
    Allocate(Allocation),
    /// Runs the body unless the link is null, with the link in a local of this pointer type.
    Follow(u32, Type, Expr, Vec<Stmt>),
    Lend(Loan),
}

/// A new object, and the statements that can name it. They are skipped if there is no memory.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Allocation {
    /// Points at the object, and cannot be assigned.
    pub local: u32,
    /// Of the local.
    pub ty: Type,
    pub allocator: Allocator,
    /// If not, the body must set all of the object before it does anything else with it.
    pub is_zeroed: bool,
    /// Whether the object ends with the body, as one on the stack must.
    pub is_freed: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub draft: Option<Draft>,
    pub body: Vec<Stmt>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Allocator {
    Stack,
    /// `malloc` or `calloc`.
    Malloc,
    /// `new (std::nothrow)`.
    New,
}

/// The life of a block before `realloc` gives it its final length. The elements that this adds are not zeroed.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Draft {
    pub length: u32,
    pub body: Vec<Stmt>,
}

/// Publishes a pointer for the length of the body, and then withdraws it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Loan {
    /// A global link that only loans name, so that no copy of the pointer outlives them.
    pub slot: usize,
    pub pointer: Expr,
    /// Of both stores, if the slot is atomic.
    pub order: Order,
    pub body: Vec<Stmt>,
}

impl Stmt {
    /// Stores to a place of type `ty`. Only an atomic one has use for the order.
    pub fn set(place: Place, ty: &Type, value: Expr, order: Order) -> Stmt {
        match ty {
            Type::Atomic(..) => Stmt::Eval(Expr::atomic(AtomicOp::Store, place, order.for_store(), vec![value])),
            _ => Stmt::Assign(place, value),
        }
    }

    pub fn when(condition: Expr, then: Vec<Stmt>) -> Stmt {
        Stmt::If(condition, then, Vec::new())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Case {
    /// `None` is `default`.
    pub label: Option<u8>,
    pub body: Vec<Stmt>,
    pub falls_through: bool,
}

/// A counted loop. In the body the counter lies in `start..limit` and cannot be assigned.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Loop {
    pub form: LoopForm,
    pub counter: Variable,
    /// The type of a local counter.
    pub ty: Scalar,
    pub start: u32,
    pub limit: u32,
    pub step: u32,
    /// Takes the place of `limit` at run time, reduced so that it never exceeds it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bound: Option<Expr>,
    pub body: Vec<Stmt>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LoopForm {
    Up,
    /// Tests the bound unreduced, and then the limit.
    UpCapped,
    Down,
    DoWhile,
    Goto,
    /// As `Up`, under `#pragma omp simd`.
    Simd,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Jump {
    Break,
    Continue,
    /// To the end of the innermost `Stmt::Block`.
    Leave,
    /// With 0, where the function has a result.
    Return,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Locking {
    Exclusive,
    /// Runs the body only if the lock was free.
    Try,
    /// The read side of a rwlock.
    Shared,
    /// `std::lock_guard`.
    Guard,
}

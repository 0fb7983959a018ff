//! The program tree.
//!
//! A tree means what `print` makes of it. Printing keeps arithmetic and indices defined, so those need no care
//! here; `check` holds every other rule.

use serde::{Deserialize, Serialize};

use crate::types::{Api, Record, Scalar, Type};

/// The version of the serialised tree.
pub const FORMAT: u32 = 1;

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
    /// The constant address that a pointer starts with.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target: Option<Expr>,
}

impl Global {
    pub fn new(ty: Type) -> Self {
        Global { ty, is_static: false, initial: Vec::new(), target: None }
    }
}

/// A static function. It calls only earlier helpers, and its parameters are the locals from 0 up.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Helper {
    pub inlining: Inlining,
    pub parameters: Vec<Type>,
    pub body: Vec<Stmt>,
    /// The return type, and what is returned after the body.
    pub result: Option<(Scalar, Expr)>,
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

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    Field(usize),
    /// Into an array or through a pointer.
    Index(Expr),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Unary {
    Negate,
    Complement,
    Not,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Binary {
    Add,
    Sub,
    Mul,
    Div,
    Rem,
    And,
    Or,
    Xor,
    Shl,
    Shr,
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
    AndThen,
    OrElse,
}

impl Binary {
    pub const COMPARISONS: [Binary; 6] = [Self::Eq, Self::Ne, Self::Lt, Self::Le, Self::Gt, Self::Ge];

    pub fn is_comparison(self) -> bool {
        Self::COMPARISONS.contains(&self)
    }

    pub fn is_logical(self) -> bool {
        matches!(self, Self::AndThen | Self::OrElse)
    }

    pub fn is_bitwise(self) -> bool {
        matches!(self, Self::And | Self::Or | Self::Xor)
    }

    pub fn can_overflow(self) -> bool {
        matches!(self, Self::Add | Self::Sub | Self::Mul)
    }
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    Relaxed,
    Consume,
    Acquire,
    Release,
    AcqRel,
    SeqCst,
}

impl Order {
    /// The part of this order that a load can have.
    pub fn for_load(self) -> Order {
        match self {
            Order::Release => Order::Relaxed,
            Order::AcqRel => Order::Acquire,
            other => other,
        }
    }

    /// The part of this order that a store can have.
    pub fn for_store(self) -> Order {
        match self {
            Order::Consume | Order::Acquire => Order::Relaxed,
            Order::AcqRel => Order::Release,
            other => other,
        }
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
    },
    /// `__sync_bool_compare_and_swap`, or with `gives_old` the `val` form.
    CompareSwap {
        gives_old: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rmw {
    Add,
    Sub,
    And,
    Or,
    Xor,
    Nand,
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
    /// Waits for a condition, and jumps away after `fuel` retries.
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
}

impl Stmt {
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

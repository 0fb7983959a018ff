//! Random source statements, each with the machine code that a correct compiler may make of it, in the text format.

use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sort {
    Plain,
    Volatile,
    Load,
    Store,
    /// Played by a store and a barrier.
    SeqCstStore,
    Rmw,
    IdleRmw,
    FailedCas,
    Lock,
    Fence,
}

#[derive(Clone, Debug)]
pub struct Statement {
    pub sort: Sort,
    /// One action.
    pub source: String,
    pub code: Vec<String>,
}

pub const DECLARATIONS: &str = "init a 8 0; init b 8 0; init x 8 0; init y 8 0; init stray 8 0;
    object v 8; location v v 0 8 integer volatile; init v 8 0";

pub fn reference(program: &[Statement]) -> String {
    program.iter().fold(DECLARATIONS.into(), |text, statement| format!("{text}; {}", statement.source))
}

pub fn optimised(program: &[Statement]) -> String {
    program
        .iter()
        .flat_map(|statement| &statement.code)
        .fold(DECLARATIONS.into(), |text, line| format!("{text}; {line}"))
}

/// Values are few, so that they often coincide.
pub fn random_program(rng: &mut ChaCha8Rng, length: usize) -> Vec<Statement> {
    let mut memory = [0; 5];
    (0..length).map(|_| random_statement(rng, &mut memory)).collect()
}

fn random_statement(rng: &mut ChaCha8Rng, memory: &mut [u32; 5]) -> Statement {
    let choice = rng.random_range(0..14);
    let at = match choice {
        0..3 => rng.random_range(2..4),
        3..5 => 4,
        _ => rng.random_range(0..2),
    };
    let (name, old, is_other_way) = (["a", "b", "x", "y", "v"][at], memory[at], rng.random_bool(0.5));
    let new = (old + rng.random_range(1..3)) % 3;
    let mut pick = |words: &[&'static str]| *words.choose(rng).unwrap();
    let any_order = pick(&["relaxed", "acquire", "release", "acq_rel", "seq_cst"]);
    let (load, store, rmw) =
        (format!("load {name} 8 {old}"), format!("store {name} 8 {new}"), format!("rmw {name} 8 {old} {new}"));
    let ordered = |action: &str, order: &str| action.replacen(' ', &format!(".{order} "), 1);
    let (failed, idle, barrier) =
        (format!("failed-cas {name} 8 {old}"), format!("rmw {name} 8 {old} {old}"), "barrier".to_string());
    let (sort, source, ways) = match choice {
        0 => (
            Sort::Plain,
            load.clone(),
            [vec![load], vec![format!("load {name}+4 4 0"), format!("load {name} 4 {old}")]],
        ),
        1 | 2 => (
            Sort::Plain,
            store.clone(),
            [vec![store], vec![format!("store {name}+4 4 0"), format!("store {name} 4 {new}")]],
        ),
        3 => (Sort::Volatile, ordered(&load, "volatile"), [vec![load.clone()], vec![load]]),
        4 => (Sort::Volatile, ordered(&store, "volatile"), [vec![store.clone()], vec![store]]),
        5 | 6 => {
            (Sort::Load, ordered(&load, pick(&["relaxed", "acquire", "seq_cst"])), [vec![load.clone()], vec![load]])
        }
        7 => (Sort::Store, ordered(&store, pick(&["relaxed", "release"])), [vec![store.clone()], vec![store]]),
        8 if is_other_way => (Sort::SeqCstStore, ordered(&store, "seq_cst"), [vec![], vec![store, barrier]]),
        8 => (Sort::Store, ordered(&store, "seq_cst"), [vec![rmw], vec![]]),
        9 => (Sort::Rmw, ordered(&rmw, any_order), [vec![rmw.clone()], vec![load, rmw]]),
        10 => (
            Sort::IdleRmw,
            ordered(&idle, any_order),
            [vec![barrier.clone(), load], vec![pick(&["barrier", "locked"]).replace("locked", &idle)]],
        ),
        11 => (Sort::FailedCas, ordered(&failed, pick(&["relaxed", "acquire"])), [vec![failed.clone()], vec![failed]]),
        12 => {
            let action = pick(&["lock m", "unlock m", "failed-lock m"]).to_string();
            (Sort::Lock, action.clone(), [vec![action.clone()], vec![action]])
        }
        _ if is_other_way => (Sort::Fence, "fence.seq_cst".into(), [vec![], vec![barrier]]),
        _ => (Sort::Fence, format!("fence.{}", pick(&["acquire", "release"])), [vec![], vec![]]),
    };
    if source.starts_with("store") || sort == Sort::Rmw {
        memory[at] = new;
    }
    let [one, other] = ways;
    Statement { sort, source, code: if is_other_way { other } else { one } }
}

//! One thread of a litmus test, in herd7's syntax. Every access is to a word, and every RMW is an exchange.

use cmmfuzz_model::{Action, Annotations, Hardware, Op, Pairs};

pub struct Thread {
    number: u32,
    is_arm: bool,
    next_register: u32,
    /// What its registers hold at the start.
    pub initial: Vec<String>,
    pub code: Vec<String>,
    /// The registers that say whether its store-exclusives have failed.
    pub statuses: Vec<String>,
}

/// The registers of one access, by number.
#[derive(Clone, Copy)]
struct Registers {
    address: u32,
    operand: u32,
    result: u32,
    status: u32,
}

fn when(action: &Action, annotation: Annotations, text: &'static str) -> &'static str {
    if action.annotations().intersects(annotation) { text } else { "" }
}

fn on_arm(action: &Action, Registers { address, operand, result, status }: Registers) -> Vec<String> {
    let (a, l) = (when(action, Annotations::ACQUIRE, "A"), when(action, Annotations::RELEASE, "L"));
    let has = |annotation| action.annotations().contains(annotation);
    let exclusive = when(action, Annotations::EXCLUSIVE, "X");
    let load = format!("LD{a}{}{exclusive}R W{result},[X{address}]", when(action, Annotations::ACQUIRE_PC, "AP"));
    match action.op {
        Op::Store => vec![format!("ST{l}R W{operand},[X{address}]")],
        Op::Rmw if has(Annotations::EXCLUSIVE) => vec![load, format!("ST{l}XR W{status},W{operand},[X{address}]")],
        Op::Rmw if has(Annotations::NO_RETURN) => vec![format!("SWP{a}{l} W{operand},WZR,[X{address}]")],
        Op::Rmw => vec![format!("SWP{a}{l} W{operand},W{result},[X{address}]")],
        _ => vec![load],
    }
}

fn on_riscv(action: &Action, Registers { address, operand, result, status }: Registers) -> Vec<String> {
    let (aq, rl) = (when(action, Annotations::ACQUIRE, ".aq"), when(action, Annotations::RELEASE, ".rl"));
    let load = format!("lr.w{aq}{} x{result},0(x{address})", when(action, Annotations::READ_RELEASES, ".rl"));
    let both = when(action, Annotations::WRITE_ACQUIRES, ".aq");
    match action.op {
        Op::Store => vec![format!("sw{both}{rl} x{operand},0(x{address})")],
        Op::Rmw if action.annotations().contains(Annotations::EXCLUSIVE) => {
            vec![load, format!("sc.w{both}{rl} x{status},x{operand},0(x{address})")]
        }
        Op::Rmw => vec![format!("amoswap.w{aq}{rl} x{result},x{operand},(x{address})")],
        _ if action.annotations().is_empty() => vec![format!("lw x{result},0(x{address})")],
        _ => vec![load],
    }
}

/// The sides of a RISC-V fence that keeps these pairs.
fn sides(pairs: Pairs) -> String {
    let side = |reads: Pairs, writes: Pairs| {
        [(reads, "r"), (writes, "w")].map(|(all, letter)| if pairs.intersects(all) { letter } else { "" }).concat()
    };
    let before = side(Pairs::READ_READ | Pairs::READ_WRITE, Pairs::WRITE_READ | Pairs::WRITE_WRITE);
    format!("{before},{}", side(Pairs::READ_READ | Pairs::WRITE_READ, Pairs::READ_WRITE | Pairs::WRITE_WRITE))
}

impl Thread {
    pub fn new(number: u32, hardware: Hardware) -> Self {
        let (initial, code, statuses) = Default::default();
        let is_arm = hardware == Hardware::Armv8;
        Self { number, is_arm, next_register: if is_arm { 0 } else { 5 }, initial, code, statuses }
    }

    pub fn architecture(&self) -> &'static str {
        if self.is_arm { "AArch64" } else { "RISCV" }
    }

    /// As the initial state and the outcome name it.
    fn named(&self, register: u32) -> String {
        format!("{}:{}{register}", self.number, if self.is_arm { 'X' } else { 'x' })
    }

    pub fn barrier(&mut self, pairs: Pairs) {
        self.code.push(match (self.is_arm, pairs) {
            (true, Pairs::WRITE_WRITE) => "DMB ISHST".into(),
            (true, _) => if pairs.is_all() { "DMB ISH" } else { "DMB ISHLD" }.into(),
            (false, Pairs::TSO) => "fence.tso".into(),
            (false, _) => format!("fence {}", sides(pairs)),
        });
    }

    /// Adds a branch on the result of the last access, whose two ways lead to the next instruction.
    pub fn branch_on_last_read(&mut self) {
        let (result, label) = (self.next_register - 2, format!("LC{}0", self.number));
        let branch = if self.is_arm { format!("CBNZ W{result},{label}") } else { format!("bne x{result},x0,{label}") };
        self.code.extend([branch, format!("{label}:")]);
    }

    /// Adds an access that is ordered as `action` is, and writes `value` if anything. Returns the register of a load.
    pub fn access(&mut self, action: &Action, location: &str, value: u32) -> Option<String> {
        let [address, operand, result, status] = [0, 1, 2, 3].map(|nth| self.next_register + nth);
        self.next_register = status + 1;
        self.initial.push(format!("{}={location};", self.named(address)));
        if action.writes() {
            self.initial.push(format!("{}={value};", self.named(operand)));
        }
        if action.writes() && action.annotations().contains(Annotations::EXCLUSIVE) {
            self.statuses.push(self.named(status));
        }
        let registers = Registers { address, operand, result, status };
        self.code.extend(if self.is_arm { on_arm(action, registers) } else { on_riscv(action, registers) });
        (!action.writes()).then(|| self.named(result))
    }
}

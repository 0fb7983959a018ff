//! What each sabotage makes of one instruction.

use crate::selftest::sabotage::Sabotage::{self, *};
use crate::selftest::sabotage::assembly::Assembly;
use cmmfuzz_model::{Action, Annotations, Op};
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

/// AArch64's RMW instructions, which take `a`, `l` or both after these names.
const RMWS: [&str; 11] =
    ["swp", "casp", "cas", "ldadd", "ldclr", "ldeor", "ldset", "ldsmax", "ldsmin", "ldumax", "ldumin"];
/// How far before its store-exclusive a load-exclusive is looked for, in lines.
const LONGEST_LOOP: u32 = 40;

fn weaker_barriers(line: &str) -> &'static [&'static str] {
    match line.replace([' ', 'i', 'o'], "").as_str() {
        "dmbsh" => &["dmb ishld", "dmb ishst"],
        "dmbshld" => &["dmb ishst"],
        "fence" | "fencerw,rw" => &["fence r,rw", "fence rw,w", "fence.tso"],
        "fence.ts" => &["fence r,rw", "fence rw,w"],
        "fencer,rw" => &["fence r,r", "fence r,w"],
        "fencerw,w" => &["fence w,w", "fence r,w"],
        _ => &[],
    }
}

/// The mnemonics that have one annotation less.
fn less_annotated(mnemonic: &str) -> Vec<String> {
    let mut weaker = Vec::new();
    let plain = [
        ("ldapur", "ldur"),
        ("ldapr", "ldr"),
        ("ldar", "ldr"),
        ("ldax", "ldx"),
        ("stlur", "stur"),
        ("stlr", "str"),
        ("stlx", "stx"),
    ];
    weaker.extend(plain.iter().find_map(|(name, plain)| Some(format!("{plain}{}", mnemonic.strip_prefix(name)?))));
    if let Some((name, rest)) = RMWS.iter().find_map(|name| Some((name, mnemonic.strip_prefix(name)?))) {
        let letters = ['a', 'l'].into_iter().filter(|&letter| rest.contains(letter));
        weaker.extend(letters.map(|letter| format!("{name}{}", rest.replace(letter, ""))));
    }
    match mnemonic.rsplit_once('.') {
        Some((name, "aqrl")) => weaker.extend([format!("{name}.aq"), format!("{name}.rl")]),
        Some((name, "aq" | "rl")) => weaker.push(name.into()),
        _ => {}
    }
    weaker
}

/// `ldp x0, x1, [x2]` as two accesses. The register of the address is loaded last.
fn split_pair(mnemonic: &str, operands: &str) -> Option<String> {
    let [low, high, address] = operands.splitn(3, ',').map(str::trim).collect::<Vec<_>>()[..] else { return None };
    let inside = address.strip_prefix('[')?.strip_suffix(']')?;
    let (base, offset) = inside.split_once(',').unwrap_or((inside, "0"));
    let (offset, single): (i32, _) = (offset.trim().trim_start_matches('#').parse().ok()?, mnemonic.replace('p', "r"));
    let mut halves = [(low, offset), (high, offset + 8)]
        .map(|(register, offset)| format!("{single} {register}, [{base}, #{offset}]"));
    if low == base {
        halves.reverse();
    }
    Some(halves.join("\n"))
}

/// The line to replace, and with what, to sabotage `action`, whose instruction is on the line with this number.
pub fn edited(
    sabotage: Sabotage,
    action: &Action,
    number: u32,
    assembly: &Assembly,
    rng: &mut ChaCha8Rng,
) -> Option<(u32, String)> {
    let line = assembly.line(number);
    let (mnemonic, operands) = line.split_once(' ').unwrap_or((line, ""));
    let is_exclusive_rmw = action.op == Op::Rmw && action.annotations().contains(Annotations::EXCLUSIVE);
    let text = match sabotage {
        DropBarrier if action.is_machine_barrier() => "nop".into(),
        WeakenBarrier if action.is_machine_barrier() => (*weaker_barriers(line).choose(rng)?).into(),
        DropAnnotation if action.is_access() => {
            let is_load = |&at: &u32| ["ldax", "ldx", "lr."].iter().any(|name| assembly.line(at).starts_with(name));
            let load = (number.saturating_sub(LONGEST_LOOP).max(1)..number).rfind(is_load).filter(|_| is_exclusive_rmw);
            let choices = load.into_iter().chain([number]).flat_map(|at| {
                let (mnemonic, operands) = assembly.line(at).split_once(' ').unwrap_or_default();
                less_annotated(mnemonic).into_iter().map(move |weaker| (at, format!("{weaker} {operands}")))
            });
            return choices.collect::<Vec<_>>().choose(rng).cloned();
        }
        WeakenAcquire => format!(".arch_extension rcpc\nldapr{} {operands}", mnemonic.strip_prefix("ldar")?),
        ReadIntoZero if !mnemonic.starts_with("cas") && RMWS.iter().any(|name| mnemonic.starts_with(name)) => {
            let [operand, result, address] = operands.splitn(3, ',').collect::<Vec<_>>()[..] else { return None };
            let width = result.trim().get(..1).filter(|_| !result.ends_with("zr"))?;
            format!("{mnemonic} {operand}, {width}zr,{address}")
        }
        DropRetry if is_exclusive_rmw => {
            let next = assembly.instruction_after(number)?;
            let status = operands.split(',').next()?;
            let is_retry =
                ["cbnz", "bnez"].iter().any(|name| assembly.line(next).starts_with(&format!("{name} {status},")));
            return is_retry.then(|| (next, "nop".into()));
        }
        SplitPair if action.annotations().contains(Annotations::WHOLE) && matches!(mnemonic, "ldp" | "stp") => {
            split_pair(mnemonic, operands)?
        }
        _ => return None,
    };
    Some((number, text))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn instructions_are_weakened_one_step_at_a_time() {
        assert_eq!(less_annotated("ldaddalb"), ["ldaddlb", "ldaddab"]);
        assert_eq!(less_annotated("ldaprh"), ["ldrh"]);
        assert_eq!(less_annotated("lr.w.aqrl"), ["lr.w.aq", "lr.w.rl"]);
        assert!(less_annotated("ldclr").is_empty() && less_annotated("amoadd.w").is_empty());
        assert_eq!(weaker_barriers("fence iorw,ow"), ["fence w,w", "fence r,w"]);
        assert_eq!(split_pair("ldp", "x8, x9, [x8, #16]").unwrap(), "ldr x9, [x8, #24]\nldr x8, [x8, #16]");
    }
}

//! Instructions in assembly syntax.

use super::word::Word;
use capstone::Capstone;
use capstone::arch::{BuildsCapstone, arm64};

pub struct Text {
    /// Capstone's number for the mnemonic, or 0.
    pub id: u32,
    pub mnemonic: String,
    pub operands: String,
}

thread_local! {
    static CAPSTONE: Option<Capstone> = Capstone::new().arm64().mode(arm64::ArchMode::Arm).build().ok();
}

fn by_capstone(word: Word, address: u64) -> Option<Text> {
    CAPSTONE.with(|capstone| {
        let list = capstone.as_ref()?.disasm_count(&word.0.to_le_bytes(), address, 1).ok()?;
        let it = list.first()?;
        Some(Text { id: it.id().0, mnemonic: it.mnemonic()?.into(), operands: it.op_str()?.into() })
    })
}

/// The atomic pairs of LSE128 and RCpc3 are newer than Capstone.
fn atomic_pair(word: Word) -> Option<Text> {
    let mnemonic = if word.is(0xff20_0c00, 0x1920_0000) {
        let (_, name) = [(1, "ldclrp"), (3, "ldsetp"), (8, "swpp")].into_iter().find(|it| it.0 == word.bits(15, 12))?;
        format!("{name}{}", ["", "l", "a", "al"][word.bits(23, 22) as usize])
    } else if word.is(0xffa0_fc00, 0xd900_1800) {
        if word.bit(22) { "ldiapp" } else { "stilp" }.into()
    } else {
        return None;
    };
    let name = |number: u8, last: &str| if number == 31 { last.into() } else { format!("x{number}") };
    let operands = format!("{}, {}, [{}]", name(word.rt(), "xzr"), name(word.rm(), "xzr"), name(word.rn(), "sp"));
    Some(Text { id: 0, mnemonic, operands })
}

pub fn text_of(word: Word, address: u64) -> Text {
    let unknown = || Text { id: 0, mnemonic: ".inst".into(), operands: format!("{:#010x}", word.0) };
    by_capstone(word, address).or_else(|| atomic_pair(word)).unwrap_or_else(unknown)
}
